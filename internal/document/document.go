// Package document reads text and JSON that people have saved, or that another program has sent. Its errors speak
// of the document, where the libraries' speak of offsets and Go types.
package document

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf16"
)

// MaxItems bounds the items of all of a document's arrays. An item of two bytes may take a hundred once it is decoded.
const MaxItems = 400_000

// UTF8 undoes what a byte-order mark announces. PowerShell saves a download as UTF-16.
func UTF8(data []byte) []byte {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		order = binary.LittleEndian
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		order = binary.BigEndian
	default:
		return bytes.TrimPrefix(data, []byte("\ufeff"))
	}
	units := make([]uint16, len(data)/2-1)
	for i := range units {
		units[i] = order.Uint16(data[2+2*i:])
	}
	return []byte(string(utf16.Decode(units)))
}

// DecodeJSON is json.Unmarshal for one object with at most MaxItems.
func DecodeJSON[T any](data []byte, into *T) error {
	if countItems(data) > MaxItems {
		return fmt.Errorf("its lists have more than %d items, which is the limit", MaxItems)
	}
	line := func(offset int64) int { return 1 + bytes.Count(data[:min(offset, int64(len(data)))], []byte("\n")) }
	err := json.Unmarshal(data, into)
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: cut off or not JSON: %w", line(e.Offset), err)
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if e.Field == "" {
			return errors.New("the document must be one JSON object")
		}
		return fmt.Errorf("line %d: %s must not be a JSON %.40s", line(e.Offset), e.Field, e.Value)
	}
	return err
}

// countItems counts an empty array as one item.
func countItems(data []byte) (items int) {
	var open []byte
	quoted, escaped := false, false
	for _, c := range data {
		switch {
		case escaped:
			escaped = false
		case quoted:
			quoted, escaped = c != '"', c == '\\'
		case c == '"':
			quoted = true
		case c == '[':
			open, items = append(open, c), items+1
		case c == '{':
			open = append(open, c)
		case len(open) == 0:
		case c == ']', c == '}':
			open = open[:len(open)-1]
		case c == ',' && open[len(open)-1] == '[':
			items++
		}
	}
	return items
}
