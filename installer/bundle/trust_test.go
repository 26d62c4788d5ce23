package bundle_test

import (
	"bytes"
	"crypto/x509"
	"encoding/binary"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/vmprep/vmprep/installer/bundle"
	bt "github.com/vmprep/vmprep/installer/internal/bundletest"
	"github.com/vmprep/vmprep/protocol/fault"
)

func shell(t *testing.T, script string) {
	t.Helper()
	if out, err := exec.CommandContext(t.Context(), "sh", "-ec", script).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

func open(f bt.File, trust bundle.Trust) error {
	_, err := bundle.Open(bytes.NewReader(f.Data), trust)
	return err
}

func trusting(t *testing.T, path string) bundle.Trust {
	t.Helper()
	certs, err := bundle.ReadCertificates(path)
	bt.Must(t, err)
	return bundle.Trust{Production: certs}
}

func signWith(t *testing.T, keyPath, certPath string) bt.File {
	t.Helper()
	key, err := bundle.LoadKey(keyPath, certPath)
	bt.Must(t, err)
	return bt.Create(t, bt.Upgrade("1"), []byte("root"), key)
}

// OpenSSL makes the keys, and checks the signature as the format's page says.
func TestOpenSSL(t *testing.T) {
	const digest = "openssl dgst -sha256 -verify public -signature signature signed"
	for name, c := range map[string]struct{ generate, verify string }{
		"RSA in PKCS 1":  {"openssl genrsa -traditional -out key 2048", digest},
		"P-256 in SEC 1": {"openssl ecparam -genkey -name prime256v1 -out key", digest},
		"P-384 in DER":   {"openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384 -outform DER -out key", digest},
		"Ed25519":        {"openssl genpkey -algorithm ed25519 -out key", "openssl pkeyutl -verify -pubin -inkey public -rawin -in signed -sigfile signature"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			shell(t, c.generate+"; openssl req -x509 -key key -subj /CN=OEM -out cert; openssl x509 -in cert -pubkey -noout >public")
			f := signWith(t, "key", "cert")
			bt.Must(t, open(f, trusting(t, "cert")))

			manifestEnd := 20 + int(binary.BigEndian.Uint32(f.Data[12:]))
			block := f.Data[manifestEnd:][:binary.BigEndian.Uint32(f.Data[16:])]
			bt.Must(t, os.WriteFile("signed", append([]byte("vmprep bundle 1\n"), f.Data[20:manifestEnd]...), 0o644))
			bt.Must(t, os.WriteFile("signature", block[3+binary.BigEndian.Uint16(block[1:])+2:], 0o644))
			shell(t, c.verify)
		})
	}
}

func TestAuthorities(t *testing.T) {
	t.Chdir(t.TempDir())
	shell(t, `new() { name=$1; shift; openssl req -x509 -newkey ed25519 -nodes -keyout $name.key -out $name -subj /CN=$name "$@"; }
		new root
		new middle -CA root -CAkey root.key
		leaf="-CA middle -CAkey middle.key -addext basicConstraints=CA:false"
		new signer $leaf -addext extendedKeyUsage=codeSigning
		new website $leaf -addext extendedKeyUsage=serverAuth
		new grandchild -CA signer -CAkey signer.key
		cat middle signer >signer.chain; cat website middle >website.chain; cat grandchild signer middle >grandchild.chain`)
	trust := trusting(t, "root")
	good := signWith(t, "signer.key", "signer.chain")
	bt.Must(t, open(good, trust))
	bt.Refused(t, open(signWith(t, "signer.key", "signer"), trust), bundle.Untrusted)
	bt.Refused(t, open(signWith(t, "website.key", "website.chain"), trust), bundle.Untrusted)
	bt.Refused(t, open(signWith(t, "grandchild.key", "grandchild.chain"), trust), bundle.Untrusted)

	trust.Now = time.Unix(60, 0)
	bt.Must(t, open(good, trust))
	trust.Revoked = []string{bundle.Describe(trusting(t, "middle").Production[0]).KeyID}
	bt.Refused(t, open(good, trust), bundle.Untrusted)
}

func TestTrust(t *testing.T) {
	vendor, oem, impostor := bt.Key(t, "vendor"), bt.Key(t, "OEM"), bt.Key(t, "vendor")
	byVendor := bt.Create(t, bt.Upgrade("1"), []byte("root"), vendor)
	byBoth := bt.Create(t, bt.Upgrade("1"), []byte("root"), vendor, oem)
	later, revoked := time.Now().AddDate(2, 0, 0), []string{bundle.Describe(vendor.Chain[0]).KeyID}
	both := []*x509.Certificate{vendor.Chain[0], oem.Chain[0]}
	for name, c := range map[string]struct {
		file  bt.File
		trust bundle.Trust
		want  fault.Code
	}{
		"nobody":                  {byVendor, bundle.Trust{}, bundle.Untrusted},
		"same name, another key":  {byVendor, bundle.Trust{Production: impostor.Chain}, bundle.Untrusted},
		"one of several":          {byVendor, bundle.Trust{Production: both}, ""},
		"the second signature":    {byBoth, bundle.Trust{Production: oem.Chain}, ""},
		"development":             {byVendor, bundle.Trust{Development: vendor.Chain}, bundle.Untrusted},
		"development, allowed":    {byVendor, bundle.Trust{Development: vendor.Chain, AllowDevelopment: true}, ""},
		"expired":                 {byVendor, bundle.Trust{Production: both, Now: later}, bundle.Expired},
		"expired, allowed":        {byVendor, bundle.Trust{Production: both, Now: later, AllowExpired: true}, ""},
		"the clock says 1970":     {byVendor, bundle.Trust{Production: both, Now: time.Unix(0, 0)}, ""},
		"revoked":                 {byVendor, bundle.Trust{Production: both, Revoked: revoked}, bundle.Untrusted},
		"revoked, but one is not": {byBoth, bundle.Trust{Production: both, Revoked: revoked}, ""},
	} {
		if err := open(c.file, c.trust); c.want == "" && err != nil || c.want != "" && !fault.Is(err, c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestSignAgain(t *testing.T) {
	old, fresh := bt.Key(t, "old"), bt.Key(t, "new")
	for _, replace := range []bool{false, true} {
		f := bt.Create(t, bt.Upgrade("1"), bt.Noise(1, 1000), old)
		b := f.Open(t, old)
		head, err := b.Sign(t.Context(), f.Path, replace, fresh)
		bt.Must(t, err)
		f.Data, err = os.ReadFile(f.Path)
		bt.Must(t, err)
		bt.Must(t, f.Open(t, fresh).Verify(t.Context()))
		if oldGone := open(f, bundle.Trust{Production: old.Chain}) != nil; head.Digest != b.Digest || oldGone != replace {
			t.Errorf("replace %t: digest %s from %s, old signature gone: %t", replace, head.Digest, b.Digest, oldGone)
		}
	}
}

func TestKeyFiles(t *testing.T) {
	t.Chdir(t.TempDir())
	key := bt.Key(t, "vendor")
	bt.Must(t, key.Save("a"))
	bt.Must(t, bt.Key(t, "other").Save("b"))
	bt.Refused(t, key.Save("b"), fault.InvalidInput)
	if err := key.Save("b/key.pem"); err == nil || !strings.Contains(err.Error(), "not a directory") {
		t.Errorf("with a file for its directory: got %v", err)
	}
	if info, err := os.Stat(filepath.Join("a", bundle.KeyFile)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the key's mode: %v, %v", info, err)
	}
	shell(t, `sed 's/^/    /; s/$/\r\n/' a/cert.pem | iconv -t UTF-16 >mailed
		head -3 a/cert.pem | cat - b/cert.pem >cut
		openssl pkey -in a/key.pem -aes128 -passout pass:secret -out encrypted
		openssl genrsa -out weak 1024`)
	bt.Must(t, open(signWith(t, "a/key.pem", "a/cert.pem"), trusting(t, "mailed")))
	for _, c := range [][3]string{
		{"a/key.pem", "b/cert.pem", "no certificate for the key"},
		{"a/cert.pem", "a/key.pem", "no RSA, ECDSA or Ed25519 private key"},
		{"a/key.pem", "cut", "cut short"},
		{"encrypted", "a/cert.pem", "is encrypted"},
		{"weak", "a/cert.pem", "1024 bits"},
	} {
		_, err := bundle.LoadKey(c[0], c[1])
		bt.Refused(t, err, fault.InvalidInput)
		if !strings.Contains(err.Error(), c[2]) {
			t.Errorf("got %q, want %q", err, c[2])
		}
	}
}
