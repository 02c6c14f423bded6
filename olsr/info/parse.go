package info

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
)

// maxSize is the largest document that is read. A mesh of 1,000 routers takes
// about 2 MB of jsoninfo.
const maxSize = 16 << 20

var errTooLarge = fmt.Errorf("larger than the limit of %d MiB", maxSize>>20)

// Parse reads jsoninfo or a NetJSON NetworkGraph, with or without an HTTP
// header. jsoninfo must have the sections links, topology, hna and mid. Input
// that is empty, cut off or lists no router is an error.
func Parse(b []byte) (Graph, error) {
	if len(b) > maxSize {
		return Graph{}, errTooLarge
	}
	b, err := unwrap(b)
	if err != nil {
		return Graph{}, err
	}
	var head struct {
		Type string `json:"type"`
	}
	if err := decode(b, &head); err != nil {
		return Graph{}, err
	}
	switch head.Type {
	case "":
		return parseJSONInfo(b)
	case "NetworkGraph":
		return parseNetJSON(b)
	default:
		return Graph{}, fmt.Errorf("NetJSON of type %.40q: must be a NetworkGraph", head.Type)
	}
}

// unwrap removes an HTTP header and a byte-order mark.
func unwrap(b []byte) ([]byte, error) {
	if bytes.HasPrefix(b, []byte("HTTP/")) {
		resp, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(b)), nil)
		if err != nil {
			return nil, fmt.Errorf("HTTP header: %w", err)
		}
		defer func() { _ = resp.Body.Close() }()
		if b, err = readResponse(resp); err != nil {
			return nil, err
		}
	}
	if bytes.HasPrefix(b, []byte("\xff\xfe")) || bytes.HasPrefix(b, []byte("\xfe\xff")) {
		return nil, errors.New("text is UTF-16: must be UTF-8")
	}
	b = bytes.TrimPrefix(b, []byte("\ufeff"))
	if len(bytes.TrimSpace(b)) == 0 {
		return nil, errors.New("empty document")
	}
	return b, nil
}

// statusError is an HTTP status other than 200.
type statusError int

func (e statusError) Error() string {
	return fmt.Sprintf("HTTP status %d %s", int(e), http.StatusText(int(e)))
}

func readResponse(resp *http.Response) ([]byte, error) {
	if resp.StatusCode != http.StatusOK {
		return nil, statusError(resp.StatusCode)
	}
	if resp.ContentLength > maxSize {
		return nil, errTooLarge
	}
	return readBounded(resp.Body)
}

func readBounded(r io.Reader) ([]byte, error) {
	b, err := io.ReadAll(io.LimitReader(r, maxSize+1))
	if err != nil {
		return nil, fmt.Errorf("cut off after %d bytes: %w", len(b), err)
	}
	if len(b) > maxSize {
		return nil, errTooLarge
	}
	return b, nil
}

// decode is json.Unmarshal with errors that speak of the document.
func decode[T any](b []byte, into *T) error {
	err := json.Unmarshal(b, into)
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: cut off or not JSON: %w", lineAt(b, e.Offset), err)
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if e.Field == "" {
			return errors.New("document must be a JSON object")
		}
		return fmt.Errorf("line %d: %s must not be a JSON %.40s", lineAt(b, e.Offset), e.Field, e.Value)
	}
	return err
}

func lineAt(b []byte, offset int64) int {
	return 1 + bytes.Count(b[:min(offset, int64(len(b)))], []byte("\n"))
}

// fields converts a document's values, and keeps the first fault.
type fields struct{ err error }

func (f *fields) fail(format string, args ...any) {
	if f.err == nil {
		f.err = fmt.Errorf(format, args...)
	}
}

func (f *fields) addr(name, text string) netip.Addr {
	a, ok := parseIPv4(text)
	if !ok {
		f.fail("%s %.50q: must be an IPv4 address", name, text)
	}
	return a
}

func (f *fields) number(name string, n *float64) float64 {
	if n == nil {
		f.fail("%s is missing", name)
		return 0
	}
	return *n
}

func parseIPv4(text string) (netip.Addr, bool) {
	a, err := netip.ParseAddr(text)
	return a, err == nil && a.Is4()
}
