package grpccreds_test

import (
	"log"

	"google.golang.org/grpc"

	"github.com/ctstaple/ctstaple/grpccreds"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

func ExampleNewClient() {
	trusted, err := proof.LoadLog("log.json")
	if err != nil {
		log.Fatal(err)
	}
	v, err := verifier.New(verifier.Config{Logs: []*proof.Log{trusted}, FollowRevocations: true})
	if err != nil {
		log.Fatal(err)
	}
	conn, err := grpc.NewClient("api.example.com:443", grpc.WithTransportCredentials(grpccreds.NewClient(v, nil)))
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()
	defer conn.Close()
}
