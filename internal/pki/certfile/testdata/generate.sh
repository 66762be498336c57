#!/bin/sh
# Writes this folder's files with OpenSSL 3. The keys protect nothing; the password is "sésame".
set -eu
cd "$(dirname "$0")"
tmp=$(mktemp -d)
trap 'rm -r "$tmp"' EXIT
pass=pass:sésame
new() { openssl req -x509 -days 3650 "$@"; }

for name in root ca; do openssl ecparam -name prime256v1 -genkey -out "$tmp/$name.key"; done
openssl ecparam -name prime256v1 -genkey -out sec1.key
new -key "$tmp/root.key" -subj /CN=Root -out "$tmp/root"
new -key "$tmp/ca.key" -subj /CN=Intermediate -CA "$tmp/root" -CAkey "$tmp/root.key" -out "$tmp/ca"
new -key sec1.key -subj /CN=example.test -CA "$tmp/ca" -CAkey "$tmp/ca.key" \
	-addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:example.test -out "$tmp/leaf"
cat "$tmp/leaf" "$tmp/ca" "$tmp/root" >chain.pem

for name in leaf ca root; do openssl x509 -in "$tmp/$name" -text; done >text.pem
{
	openssl x509 -in "$tmp/leaf" -trustout -addtrust emailProtection
	openssl x509 -in "$tmp/ca" -trustout -addreject serverAuth
	openssl x509 -in "$tmp/root" -trustout -addtrust serverAuth -setalias root
} >trusted.pem
openssl crl2pkcs7 -nocrl -certfile chain.pem -out pkcs7.pem
openssl crl2pkcs7 -nocrl -certfile chain.pem -outform DER -out der.p7b
echo | openssl cms -sign -stream -signer "$tmp/leaf" -inkey sec1.key -nocerts -certfile chain.pem -outform DER -out ber.p7b

p12() { openssl pkcs12 -export -in chain.pem "$@"; }
p12 -inkey sec1.key -passout $pass -out modern.p12
p12 -inkey sec1.key -passout $pass -legacy -out legacy.p12
p12 -inkey sec1.key -passout pass: -out nopassword.p12
p12 -nokeys -passout pass: -out nokey.p12
openssl pkcs12 -in modern.p12 -passin $pass -passout $pass -out bags.pem

pkcs8() { openssl pkcs8 -topk8 -in sec1.key -passout $pass "$@"; }
pkcs8 -out pbkdf2.key
pkcs8 -v2 des3 -outform DER -out des3.der
pkcs8 -scrypt -out scrypt.key
pkcs8 -v1 PBE-SHA1-3DES -out pbes1.key
openssl ec -in sec1.key -aes128 -passout $pass -out legacy.key
pkcs8 -v2 camellia256 -out camellia.key
p12 -inkey sec1.key -passout $pass -legacy -iter 1 -nomac -certpbe PBE-SHA1-RC2-40 -out nomac.p12
p12 -inkey sec1.key -passout $pass -certpbe NONE -iter 1 -nomac -out clear-chain.p12
pkcs8 -v2 seed -provider default -provider legacy -out seed.key
openssl ec -in sec1.key -param_enc explicit | openssl pkey -out explicit.key
