package stapler

import (
	"crypto/tls"
	"strings"

	"github.com/ctstaple/ctstaple/internal/tlshook"
)

// TLSConfig returns a copy of base that staples whatever base would present, as a server or as a
// client: from Certificates, GetCertificate or GetClientCertificate, and from any configuration that
// GetConfigForClient returns. It picks the same certificate as base would, and starts fetching
// staples for base.Certificates.
//
// crypto/tls serves Certificates without calling any hook, so the copy has none and serves them
// through its callbacks. Give base its certificates first. One that is added to the copy is not
// stapled, such as one whose files are named in a call to http.Server.ListenAndServeTLS.
func (s *Stapler) TLSConfig(base *tls.Config) *tls.Config {
	if base == nil {
		return new(tls.Config)
	}
	for i := range base.Certificates {
		_ = s.Add(&base.Certificates[i]) // one that cannot be stapled is reported, and served as it is
	}

	config := s.withStaples(base)
	tlshook.AdaptChosen(config, s.withStaples)
	return config
}

// withStaples returns a copy of base whose own certificates are stapled. It adds no callback for a
// role in which base has no certificate, since net/http and crypto/tls read meaning into a nil one.
func (s *Stapler) withStaples(base *tls.Config) *tls.Config {
	config := tlshook.Clone(base)
	offer := certificateOffer{
		listed:    config.Certificates,
		byName:    config.NameToCertificate, //nolint:staticcheck // deprecated, but crypto/tls still obeys it
		get:       config.GetCertificate,
		getClient: config.GetClientCertificate,
	}

	config.Certificates = nil
	if len(offer.listed) > 0 || offer.get != nil {
		config.GetCertificate = s.Wrap(offer.forClient)
	}
	if len(offer.listed) > 0 || offer.getClient != nil {
		config.GetClientCertificate = s.WrapClient(offer.forServer)
	}
	return config
}

// A certificateOffer is the certificates of a tls.Config. Its methods choose among them by the rules
// of crypto/tls, which does not export its own choice.
type certificateOffer struct {
	listed    []tls.Certificate
	byName    map[string]*tls.Certificate
	get       func(*tls.ClientHelloInfo) (*tls.Certificate, error)
	getClient func(*tls.CertificateRequestInfo) (*tls.Certificate, error)
}

// forClient returns the certificate that a server shows to the sender of hello, or nil.
func (o certificateOffer) forClient(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if len(o.listed) == 0 {
		return o.get(hello)
	}
	if o.get != nil && hello.ServerName != "" {
		certificate, err := o.get(hello)
		if certificate != nil || err != nil {
			return certificate, err
		}
	}

	if len(o.listed) > 1 {
		if certificate, ok := o.named(hello.ServerName); ok {
			return certificate, nil
		}
		if certificate := o.firstSupported(hello.SupportsCertificate); certificate != nil {
			return certificate, nil
		}
	}
	return &o.listed[0], nil
}

// forServer returns the certificate that a client answers request with. An empty one means none.
func (o certificateOffer) forServer(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
	if o.getClient != nil {
		return o.getClient(request)
	}
	if certificate := o.firstSupported(request.SupportsCertificate); certificate != nil {
		return certificate, nil
	}
	return new(tls.Certificate), nil
}

// named looks up a server name, and then the wildcard that covers it.
func (o certificateOffer) named(name string) (*tls.Certificate, bool) {
	name = strings.ToLower(name)
	certificate, ok := o.byName[name]
	if ok || name == "" || o.byName == nil {
		return certificate, ok
	}

	wildcard := "*"
	if _, parent, found := strings.Cut(name, "."); found {
		wildcard += "." + parent
	}
	certificate, ok = o.byName[wildcard]
	return certificate, ok
}

func (o certificateOffer) firstSupported(supports func(*tls.Certificate) error) *tls.Certificate {
	for i := range o.listed {
		if supports(&o.listed[i]) == nil {
			return &o.listed[i]
		}
	}
	return nil
}
