//go:build linux

package packages

import (
	"slices"
	"strings"
)

// firstContent returns the first path that is not documentation, or "". It
// prefers a file to the folders above it.
func firstContent(paths []string) string {
	found := ""
	for _, p := range paths {
		if !isDocumentation(p) && (found == "" || strings.HasPrefix(p, found+"/")) {
			found = p
		}
	}
	return found
}

// isDocumentation also counts the notes that packages leave for bug reports and
// for lintian.
func isDocumentation(path string) bool {
	switch path {
	case "", "/", "/.", "/usr", "/usr/share":
		return true
	}
	rest, shared := strings.CutPrefix(path, "/usr/share/")
	folder, _, _ := strings.Cut(rest, "/")
	return shared && slices.Contains([]string{"doc", "doc-base", "man", "info", "licenses", "lintian", "bug", "apport"}, folder)
}
