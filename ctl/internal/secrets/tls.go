package secrets

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"

	"github.com/wirekv/wirekv/ctl/internal/textfile"
)

func (k *Keyring) loadTLS(read reader) error {
	o := k.cfg.TLS
	chain, err := readPEM(read, o.Chain, "CERTIFICATE")
	if err != nil {
		return fmt.Errorf("ssl_chain_cert: %w", err)
	}
	keyFile := cmp.Or(o.Key, o.Chain)
	key, err := readPEM(read, keyFile, "PRIVATE KEY")
	if err != nil {
		return fmt.Errorf("ssl_key: %w", err)
	}
	if bytes.Contains(key, []byte("BEGIN ENCRYPTED")) || bytes.Contains(key, []byte(",ENCRYPTED")) {
		return fmt.Errorf("ssl_key: %s has a passphrase; remove it with `openssl pkey`", keyFile)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return fmt.Errorf("certificate %s with key %s: %w", o.Chain, keyFile, err)
	}
	conf := &tls.Config{
		Certificates:           []tls.Certificate{pair},
		MinVersion:             o.MinVersion,
		SessionTicketsDisabled: !o.SessionCache,
		// Each record is a system call, so small ones cost more than they save.
		DynamicRecordSizingDisabled: true,
	}
	if conf.CipherSuites, err = k.cipherSuites(o.Ciphers); err != nil {
		return err
	}
	if o.VerifyMode > 0 {
		conf.ClientAuth = tls.RequireAndVerifyClientCert
		if o.VerifyMode == 1 {
			conf.ClientAuth = tls.VerifyClientCertIfGiven
		}
		authorities, err := readPEM(read, o.CA, "CERTIFICATE")
		if err != nil {
			return fmt.Errorf("ssl_ca_cert: %w", err)
		}
		if conf.ClientCAs = x509.NewCertPool(); !conf.ClientCAs.AppendCertsFromPEM(authorities) {
			return fmt.Errorf("ssl_ca_cert: %s holds no certificate", o.CA)
		}
	}
	k.tls.Store(conf)
	return nil
}

// readPEM returns a file as clean PEM. A file in DER becomes one block of the
// given type.
func readPEM(read reader, path, blockType string) ([]byte, error) {
	data, err := read(path)
	if err != nil {
		return nil, err
	}
	if text, err := textfile.Decode(data); err == nil && strings.Contains(text, "-----BEGIN") {
		var clean []byte
		for line := range strings.Lines(text) {
			clean = append(append(clean, trim(line)...), '\n')
		}
		return clean, nil
	}
	const derSequence = 0x30
	if len(data) == 0 || data[0] != derSequence {
		return nil, fmt.Errorf("%s is neither PEM nor DER", path)
	}
	return pem.EncodeToMemory(&pem.Block{Type: blockType, Bytes: data}), nil
}

// cipherSuites returns the suites that list names outright. OpenSSL's keywords,
// such as HIGH, have no counterpart: a list of those alone leaves Go's default.
func (k *Keyring) cipherSuites(list string) (ids []uint16, err error) {
	var skipped []string
	named := false
	for _, name := range strings.FieldsFunc(list, func(r rune) bool { return r == ':' || r == ' ' }) {
		suites := tls.CipherSuites()
		if i := slices.IndexFunc(suites, func(s *tls.CipherSuite) bool { return name == s.Name || name == openSSLName(s.Name) }); i >= 0 {
			ids = append(ids, suites[i].ID)
			continue
		}
		skipped = append(skipped, name)
		named = named || strings.ContainsAny(name, "-_") && !strings.ContainsAny(name[:1], "!-+")
	}
	if named && ids == nil {
		return nil, fmt.Errorf("ssl_ciphers: none of %s is supported; one that is: ECDHE-RSA-AES128-GCM-SHA256", list)
	}
	if skipped != nil {
		k.log.Warn("ssl_ciphers: ignoring what is not the name of a supported suite", "ignored", strings.Join(skipped, ":"))
	}
	return ids, nil
}

func openSSLName(iana string) string {
	return strings.NewReplacer("TLS_", "", "_WITH", "", "AES_", "AES", "_CBC", "", "POLY1305_SHA256", "POLY1305", "_", "-").Replace(iana)
}
