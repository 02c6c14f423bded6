package lab

import (
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"o2o/internal/bitrate"
	"o2o/internal/yamlfile"
)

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

// YAML returns the file that Parse reads as t, with a line for each item of a list. It leaves out what is zero.
func (t Topology) YAML() string {
	var b strings.Builder
	encoder := yaml.NewEncoder(&b)
	encoder.SetIndent(2)
	_ = encoder.Encode(yamlNode(reflect.ValueOf(t), 0)) // the nodes are well formed, and a strings.Builder does not fail
	return b.String()
}

func yamlNode(v reflect.Value, style yaml.Style) *yaml.Node {
	v = reflect.Indirect(v)
	n := &yaml.Node{Kind: yaml.ScalarNode}
	switch value := v.Interface().(type) {
	case Rate:
		n.Value = bitrate.Rate(value).String()
	case Loss:
		n.Value = strconv.FormatFloat(float64(value), 'f', -1, 64) + "%"
	case fmt.Stringer:
		n.Value = value.String()
	default:
		switch v.Kind() {
		case reflect.Struct:
			n.Kind, n.Style = yaml.MappingNode, style
			for i := range v.NumField() {
				if key := v.Type().Field(i).Tag.Get("yaml"); key != "-" && !v.Field(i).IsZero() {
					n.Content = append(n.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: key}, yamlNode(v.Field(i), style))
				}
			}
		case reflect.Slice:
			n.Kind, n.Style = yaml.SequenceNode, style
			for i := range v.Len() {
				n.Content = append(n.Content, yamlNode(v.Index(i), yaml.FlowStyle))
			}
		default:
			_ = n.Encode(value) // text, a number, or a map of text
		}
	}
	return n
}
