//go:build linux

package packages

import "slices"

// A record is a package in a database or a file.
type record struct {
	name, version, arch string
	id                  string // What names it alone to its manager.
	held                bool   // An administrator has frozen it.
	essential           bool   // Its manager removes it only by force.
	unfinished          bool   // Its install or removal was cut short.
	// Its relations, in its manager's syntax. Those of rpm are not listed,
	// because they run to megabytes.
	depends, recommends, provides string
	// installIf has the packages whose presence makes apk add this one.
	installIf string
}

func ids(records []record) []string {
	var all []string
	for _, r := range records {
		all = append(all, r.id)
	}
	return all
}

func has(records []record, r record) bool {
	return slices.ContainsFunc(records, func(o record) bool { return o.id == r.id })
}

func without(records, others []record) []record {
	return slices.DeleteFunc(slices.Clone(records), func(r record) bool { return has(others, r) })
}
