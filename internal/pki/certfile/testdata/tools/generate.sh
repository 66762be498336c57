#!/bin/sh
# Writes this folder's files with GnuTLS, NSS and Java, from the chain and key in the folder above.
# The password is "secret", since Java takes only ASCII.
set -eu
cd "$(dirname "$0")"
tmp=$(mktemp -d)
trap 'rm -r "$tmp"' EXIT
rm -f ./*.p12
openssl pkcs12 -export -in ../chain.pem -inkey ../sec1.key -name leaf -passout pass:secret -out "$tmp/source.p12"

certtool --to-p12 --load-certificate ../chain.pem --load-privkey ../sec1.key --p12-name leaf --password secret --outfile certtool.p12

# NSS writes BER, and gives PBES1 its password in UTF-16.
certutil -N -d "$tmp" --empty-password
pk12util -i "$tmp/source.p12" -d "$tmp" -W secret
pk12util -o nss.p12 -n leaf -d "$tmp" -W secret
pk12util -o nss-pbes1.p12 -n leaf -d "$tmp" -W secret -C NONE -c 'PKCS #5 Password Based Encryption with MD5 and DES-CBC'

# A store with a secret key and another CA's key before the leaf's, and one with two leaves.
add() { keytool -storepass secret -keystore "$@"; }
add keytool.p12 -genseckey -alias aes -keyalg AES -keysize 128
add keytool.p12 -genkeypair -alias ca -keyalg EC -dname CN=Other -ext bc:c
add keytool-two-leaves.p12 -genkeypair -alias other -keyalg EC -dname CN=other.test
for store in keytool.p12 keytool-two-leaves.p12; do
	keytool -importkeystore -srckeystore "$tmp/source.p12" -srcstorepass secret -destkeystore $store -deststorepass secret
done

# From PKCS#8, certtool writes an EC key that names no curve.
openssl pkey -in ../sec1.key | certtool --key-info --no-text --outfile certtool.key
