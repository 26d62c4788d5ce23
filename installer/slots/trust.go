package slots

import (
	"bytes"
	"crypto/x509"
	"path/filepath"
	"slices"

	"github.com/vmprep/vmprep/installer/bundle"
	"github.com/vmprep/vmprep/installer/internal/disk"
	"github.com/vmprep/vmprep/protocol/textfile"
)

// The directories in trustDir. Two hold certificates, and the third an empty
// file named by each revoked key's ID.
const (
	productionDir  = "production"
	developmentDir = "development"
	revokedDir     = "revoked"
)

// Trust returns whose bundles the host takes: the certificates that its admin
// gave it, as changed by the releases it has taken. On a host that is not
// running, that includes a staged release.
func (h *Host) Trust() (t bundle.Trust, err error) {
	s, err := h.load()
	if err != nil {
		return t, err
	}
	s.settle()
	base := s.selection.Next.ID
	if h.Running() {
		base = 0
	}
	keys := s.keys(base)
	if t.Production, err = h.certificates(productionDir); err != nil {
		return t, err
	}
	if t.Development, err = h.certificates(developmentDir); err != nil {
		return t, err
	}
	for _, der := range keys.Add {
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			return t, damaged("a certificate in %s: %w", h.Path(deploymentsDir), err)
		}
		t.Production = append(t.Production, cert)
	}
	t.Revoked, err = disk.Names(h.disk, h.Path(trustDir, revokedDir))
	t.Revoked = append(t.Revoked, keys.Revoke...)
	return t, explain(err)
}

func (h *Host) certificates(class string) (all []*x509.Certificate, err error) {
	names, err := disk.Names(h.disk, h.Path(trustDir, class))
	if err != nil {
		return nil, explain(err)
	}
	for _, name := range names {
		path := h.Path(trustDir, class, name)
		data, err := disk.ReadFile(h.disk, path, textfile.MaxSize)
		if err != nil {
			return nil, explain(err)
		}
		certs, err := bundle.ParseCertificates(path, data)
		if err != nil {
			return nil, err
		}
		all = append(all, certs...)
	}
	return all, nil
}

// AddTrust has the host trust certificates. Each replaces any with the same
// key, which is how one is renewed or moved to the other class.
func (h *Host) AddTrust(development bool, certs ...*x509.Certificate) error {
	class, other := productionDir, developmentDir
	if development {
		class, other = other, class
	}
	for _, cert := range certs {
		name := bundle.Describe(cert).KeyID + ".pem"
		if err := h.writeTrust(h.Path(trustDir, class, name), bundle.EncodeCertificates(cert)); err != nil {
			return err
		}
		if err := disk.Remove(h.disk, h.Path(trustDir, other, name)); err != nil {
			return explain(err)
		}
	}
	return nil
}

// Revoke has the host refuse whatever is signed through a key.
func (h *Host) Revoke(key bundle.Signer) error {
	return h.writeTrust(h.Path(trustDir, revokedDir, key.KeyID), nil)
}

func (h *Host) writeTrust(path string, data []byte) error {
	if err := disk.MkdirAll(h.disk, filepath.Dir(path)); err != nil {
		return explain(err)
	}
	return explain(disk.Replace(h.disk, path, data))
}

// inheritKeys matters after a rollback: the release that changed the keys is
// then the previous one, and the next update removes it.
func (tx *Tx) inheritKeys(r *record) error {
	keys := tx.keys(r.ID)
	// It only ever gains some. With none to gain, even a full disk can confirm.
	if len(keys.Add) == len(r.Keys.Add) && len(keys.Revoke) == len(r.Keys.Revoke) {
		return nil
	}
	r.Keys = keys
	return tx.host.replaceRecord(*r)
}

func mergeKeys(a, b bundle.KeyChange) bundle.KeyChange {
	add, revoke := slices.Concat(a.Add, b.Add), slices.Concat(a.Revoke, b.Revoke)
	slices.SortFunc(add, bytes.Compare)
	slices.Sort(revoke)
	return bundle.KeyChange{Add: slices.CompactFunc(add, bytes.Equal), Revoke: slices.Compact(revoke)}
}
