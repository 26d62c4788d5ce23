// Package release says which release of vmprep this program belongs to.
package release

// Version is three numbers, so that dpkg, rpm and MSI all order it alike.
// The linker can override it.
var Version = "0.2.0"
