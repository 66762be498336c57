package fileio

import (
	"encoding/pem"
	"fmt"
)

// CreateKey is Create for a secret, as one PEM block that only its owner can read.
func CreateKey(path, blockType string, key []byte) error {
	return Create(path, pem.EncodeToMemory(&pem.Block{Type: blockType, Bytes: key}), 0o600)
}

// ReadKey reads what CreateKey wrote, however it has been saved since.
func ReadKey(path, blockType string) ([]byte, error) {
	data, err := ReadFile(path, 64<<10)
	if err != nil {
		return nil, err
	}
	data, err = DecodeText(data)
	if err != nil {
		return nil, err
	}
	block, _ := pem.Decode(data)
	if block == nil || block.Type != blockType {
		return nil, fmt.Errorf("%s does not hold a PEM block of type %q", path, blockType)
	}
	return block.Bytes, nil
}
