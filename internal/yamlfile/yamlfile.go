// Package yamlfile reads YAML files strictly. The library's own decoding gives no line for a bad
// address or rate, nor any for the checks that follow, and its messages speak of Go types.
package yamlfile

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"o2o/internal/value"
)

const (
	maxFileSize = 1 << 20
	// maxItems bounds a list, whose items can take far more memory than their text.
	maxItems = 20_000
)

// A FieldError is a fault at a path such as nodes[2].lan, which Decode turns into a line.
type FieldError struct{ Path, Text string }

func (e *FieldError) Error() string {
	if e.Path == "" {
		return e.Text
	}
	return e.Path + ": " + e.Text
}

// Read returns as much of a file as Decode needs to see.
func Read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	return io.ReadAll(io.LimitReader(f, maxFileSize+1))
}

// Decode sets the fields of a struct that data names, and then calls check, which may return a
// *FieldError. Data is UTF-8, or UTF-16 with a byte-order mark. Errors start with name and a line.
func Decode[T any](name string, data []byte, into *T, check func(T) error) error {
	err := decode(name, data, into, check)
	if at := bytes.Index(data, []byte("\u00a0")); err != nil && at >= 0 {
		return fmt.Errorf("%w; line %d has a non-breaking space, which looks like a plain one but is none", err, 1+bytes.Count(data[:at], []byte("\n")))
	}
	return err
}

func decode[T any](name string, data []byte, into *T, check func(T) error) error {
	if len(data) > maxFileSize {
		return fmt.Errorf("%s: larger than the limit of 1 MiB", name)
	}
	var doc, second yaml.Node
	stream := yaml.NewDecoder(bytes.NewReader(data))
	if err := stream.Decode(&doc); err != nil && !errors.Is(err, io.EOF) {
		return syntaxError(name, err)
	}
	if err := stream.Decode(&second); err == nil {
		return fmt.Errorf("%s:%d: a second document; a file holds only one", name, second.Line)
	} else if !errors.Is(err, io.EOF) {
		return syntaxError(name, err)
	}
	d := decoder{lines: map[string]int{"": 1}}
	var err error
	if len(doc.Content) > 0 {
		err = d.decode(doc.Content[0], reflect.ValueOf(into).Elem(), "")
	}
	if err == nil {
		err = check(*into)
	}
	if fault, ok := errors.AsType[*FieldError](err); ok {
		return fmt.Errorf("%s:%d: %w", name, d.line(fault.Path), err)
	}
	return err
}

func syntaxError(name string, err error) error {
	text := strings.TrimPrefix(err.Error(), "yaml: ")
	if strings.Contains(text, "cannot start any token") {
		text += "; indent with spaces, not tabs, and quote a value that starts with @, % or `"
	}
	if rest, ok := strings.CutPrefix(text, "line "); ok {
		return fmt.Errorf("%s:%s", name, rest)
	}
	if strings.Contains(text, "UTF-") || strings.Contains(text, "control characters") {
		text += "; save the file as UTF-8"
	}
	return fmt.Errorf("%s: %s", name, text)
}

// withStandIn is a type that has a value of another type decoded in its place. The YAML library knows this method too.
type withStandIn interface {
	UnmarshalYAML(decode func(into any) error) error
}

type decoder struct{ lines map[string]int }

// line returns the line of path, or of the nearest thing around it that the file has.
func (d decoder) line(path string) int {
	for path != "" && d.lines[path] == 0 {
		path = path[:max(0, strings.LastIndexAny(path, ".["))]
	}
	return d.lines[path]
}

func (d decoder) decode(n *yaml.Node, v reflect.Value, path string) error {
	d.lines[path] = n.Line
	standIn, hasStandIn := v.Addr().Interface().(withStandIn)
	_, isText := v.Addr().Interface().(encoding.TextUnmarshaler)
	switch {
	case n.Kind == yaml.AliasNode:
		return &FieldError{path, "aliases are not supported; write the value out"}
	case v.Kind() == reflect.Pointer && n.Tag == "!!null":
		return &FieldError{path, "is empty; write {} for the defaults, or leave the key out"}
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return d.decode(n, v.Elem(), path)
	case n.Tag == "!!null":
		return nil
	case hasStandIn:
		return standIn.UnmarshalYAML(func(into any) error { return d.decode(n, reflect.ValueOf(into).Elem(), path) })
	case v.Type() == reflect.TypeFor[value.Ports]():
		return d.ports(n, v, path)
	case v.Kind() == reflect.Slice:
		return d.list(n, v, path)
	case v.Kind() == reflect.Map, v.Kind() == reflect.Struct && !isText:
		return d.mapping(n, v, path)
	case n.Kind != yaml.ScalarNode:
		return &FieldError{path, "must be a single value"}
	}
	if rule := scalar(n, v); rule != "" {
		return &FieldError{path, fmt.Sprintf("%q %s", n.Value, rule)}
	}
	return nil
}

// scalar sets v, or returns the rule that the value breaks.
func scalar(n *yaml.Node, v reflect.Value) string {
	rule := "must be text"
	switch target := v.Addr().Interface().(type) {
	case *netip.Prefix:
		rule = "must be an address with a prefix length, such as 10.0.0.1/16"
		if p, ok := value.Network(n.Value); ok && strings.TrimSpace(n.Value) != p.Addr().String() {
			*target = p
			return ""
		}
	case *netip.Addr:
		rule = "must be an address with no prefix length, such as 192.168.1.2"
	case *time.Duration:
		var ok bool
		*target, ok = value.Duration(n.Value)
		return unless(ok, "must be a time such as 500ms, 2s or 1d")
	case *bool:
		rule = "must be true or false"
		n = &yaml.Node{Kind: yaml.ScalarNode, Value: value.Word(n.Value)} // also in quotes
	case *float64:
		var ok bool
		*target, ok = Number(n.Value)
		return unless(ok, "must be a number, such as 2 or 1.5")
	case *int:
		var err error
		*target, err = strconv.Atoi(strings.TrimSpace(n.Value))
		return unless(err == nil, "must be a whole number")
	case encoding.TextUnmarshaler:
		if err := target.UnmarshalText([]byte(n.Value)); err != nil {
			return err.Error()
		}
		return ""
	}
	if n.Decode(v.Addr().Interface()) != nil {
		return rule
	}
	return ""
}

func unless(ok bool, rule string) string {
	if ok {
		return ""
	}
	return rule
}

// Number reads a decimal number, or one of YAML's other forms, such as 1_000.
func Number(text string) (float64, bool) {
	n, ok := value.Number(text)
	if !ok && strings.TrimSpace(text) != "" {
		ok = (&yaml.Node{Kind: yaml.ScalarNode, Value: text}).Decode(&n) == nil
	}
	return n, ok
}

// ports takes one value for a list of one.
func (d decoder) ports(n *yaml.Node, v reflect.Value, path string) error {
	all, items := value.Ports{}, n.Content
	if n.Kind != yaml.SequenceNode {
		items = []*yaml.Node{n}
	}
	for i, item := range items {
		at := fmt.Sprintf("%s[%d]", path, i)
		d.lines[at] = item.Line
		ports, ok := value.ReadPorts(item.Value)
		if !ok || item.Kind != yaml.ScalarNode {
			return &FieldError{at, fmt.Sprintf("%.40q must be from 1 to 65535, or a range such as 8000-8010", item.Value)}
		}
		all = append(all, ports...)
		if len(all) > maxItems {
			return &FieldError{path, fmt.Sprintf("no list takes more than %d items", maxItems)}
		}
	}
	v.Set(reflect.ValueOf(all))
	return nil
}

func (d decoder) list(n *yaml.Node, v reflect.Value, path string) error {
	if n.Kind != yaml.SequenceNode {
		return &FieldError{path, "must be a list"}
	}
	if len(n.Content) > maxItems {
		return &FieldError{path, fmt.Sprintf("has %d items; no list takes more than %d", len(n.Content), maxItems)}
	}
	v.Set(reflect.MakeSlice(v.Type(), len(n.Content), len(n.Content)))
	for i, item := range n.Content {
		if err := d.decode(item, v.Index(i), fmt.Sprintf("%s[%d]", path, i)); err != nil {
			return err
		}
	}
	return nil
}

func (d decoder) mapping(n *yaml.Node, v reflect.Value, path string) error {
	if n.Kind != yaml.MappingNode {
		return &FieldError{path, "must be keys with values, as in name: value"}
	}
	if v.Kind() == reflect.Map {
		v.Set(reflect.MakeMap(v.Type()))
	}
	seen := map[string]bool{}
	for pair := range slices.Chunk(n.Content, 2) {
		key, value := pair[0].Value, pair[1]
		field, err := fieldFor(v, key)
		if seen[key] {
			err = fmt.Errorf("key %q appears twice", key)
		}
		if seen[key] = true; err != nil {
			d.lines[path] = pair[0].Line
			return &FieldError{path, err.Error()}
		}
		if err := d.decode(value, field, strings.TrimPrefix(path+"."+key, ".")); err != nil {
			return err
		}
		if v.Kind() == reflect.Map {
			v.SetMapIndex(reflect.ValueOf(key), field)
		}
	}
	return nil
}

// fieldFor returns where the value of key goes: a struct's field, or a new element of a map.
func fieldFor(v reflect.Value, key string) (reflect.Value, error) {
	if v.Kind() == reflect.Map {
		return reflect.New(v.Type().Elem()).Elem(), nil
	}
	var known []string
	for i := range v.NumField() {
		if tag, _, _ := strings.Cut(v.Type().Field(i).Tag.Get("yaml"), ","); tag != "-" {
			if tag == key {
				return v.Field(i), nil
			}
			known = append(known, tag)
		}
	}
	return v, fmt.Errorf("unknown key %q; the keys here are %s", key, strings.Join(known, ", "))
}
