package lab

import "o2o/internal/yamlfile"

// Parse checks a topology in YAML: UTF-8, or UTF-16 with a byte-order mark. Errors start with name and a line.
func Parse(name string, data []byte) (Topology, error) {
	var t Topology
	if err := yamlfile.Decode(name, data, &t, func(t Topology) error {
		_, err := t.resolve()
		return err
	}); err != nil {
		return Topology{}, err
	}
	return t, nil
}
