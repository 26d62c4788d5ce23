package netconf

import (
	"errors"
	"iter"
	"strings"

	"go.yaml.in/yaml/v3"
)

// A node is part of a YAML document. The zero node stands for a missing key.
type node struct{ yaml.Node }

func parseYAML(data []byte) (node, error) {
	var doc yaml.Node
	if err := yaml.Unmarshal(data, &doc); err != nil {
		return node{}, errors.New(strings.TrimPrefix(err.Error(), "yaml: "))
	}
	if len(doc.Content) == 0 {
		return node{}, nil
	}
	root := follow(doc.Content[0])
	if root.Kind != yaml.MappingNode && root.Tag != "!!null" {
		return node{}, errors.New("it is not a mapping")
	}
	return root, nil
}

func follow(n *yaml.Node) node {
	if n.Alias != nil {
		return node{*n.Alias}
	}
	return node{*n}
}

func (n node) present() bool { return n.Kind != 0 }

// entries yields a mapping's keys and values.
func (n node) entries() iter.Seq2[string, node] {
	return func(yield func(string, node) bool) {
		for i := 0; n.Kind == yaml.MappingNode && i+1 < len(n.Content); i += 2 {
			if !yield(n.Content[i].Value, follow(n.Content[i+1])) {
				return
			}
		}
	}
}

func (n node) get(key string) (value node) {
	for k, v := range n.entries() {
		if k == key {
			value = v
		}
	}
	return value
}

// items returns a sequence's items, or a scalar as a list of one.
func (n node) items() []node {
	if n.Kind == yaml.ScalarNode && n.Value != "" {
		return []node{n}
	}
	var items []node
	for i := 0; n.Kind == yaml.SequenceNode && i < len(n.Content); i++ {
		items = append(items, follow(n.Content[i]))
	}
	return items
}

func (n node) values() []string {
	var values []string
	for _, item := range n.items() {
		values = append(values, item.Value)
	}
	return values
}

func (n node) mac(file string) []RecordedMAC {
	macs := recordMAC(file, n.Line, n.Value)
	for i := range macs {
		macs[i].Column = n.Column - 1
	}
	return macs
}
