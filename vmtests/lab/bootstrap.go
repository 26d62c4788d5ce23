package lab

import (
	"path/filepath"
	"strings"
)

// A Release is the codename of a Debian release.
type Release string

// The releases that guests are built from.
const (
	// HostRelease is whichever this machine runs.
	HostRelease Release = ""
	Debian13    Release = "trixie"
)

// bootstrapScript takes the packages and the release. Debian also signs a
// release with the key of the one before, so Debian 12's keyring vouches for 13.
const bootstrapScript = `. /etc/os-release
release=${2:-$VERSION_CODENAME}
apt-get indextargets --format '$(REPO_URI) $(RELEASE)' 'Identifier: Packages' 'Origin: Debian' 'Component: main' |
	sort -u | sed "s/ $VERSION_CODENAME/ $release/; s/.*/deb & main/" >sources.list
mmdebstrap --mode=root --variant=essential --include="$1" \
	--keyring=/usr/share/keyrings/debian-archive-keyring.gpg \
	--dpkgopt=force-unsafe-io --dpkgopt='path-exclude=/usr/share/doc/*' \
	--dpkgopt='path-exclude=/usr/share/man/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
	--customize-hook='sed -i /unsafe-io/d "$1"/etc/dpkg/dpkg.cfg.d/*' \
	"$release" root.tar - <sources.list`

// Bootstrap returns a cached tar file of Debian's essential packages and the
// named ones, from the archive that this machine's apt uses.
func Bootstrap(t T, packages ...string) string {
	t.Helper()
	return HostRelease.Bootstrap(t, packages...)
}

// Bootstrap is the function [Bootstrap] for any release in that archive.
func (r Release) Bootstrap(t T, packages ...string) string {
	t.Helper()
	dir := Cached(t, strings.TrimSuffix("bootstrap-"+string(r), "-"), packages, func(dir string) {
		RootScript(t, dir, bootstrapScript, strings.Join(packages, ","), string(r))
	})
	return filepath.Join(dir, "root.tar")
}
