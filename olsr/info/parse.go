package info

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"o2o/internal/document"
)

// maxSize is the largest document that is read. A mesh of 1,000 routers takes
// about 2 MB of jsoninfo.
const maxSize = 16 << 20

var errTooLarge = fmt.Errorf("larger than the limit of %d MiB", maxSize>>20)

// MaxRouters is the most that a topology may have.
const MaxRouters = 10_000

// ErrNoAddresses is Parse's answer to a map of meshviewer or meshnet-lab.
var ErrNoAddresses = errors.New("it is a map of meshviewer or meshnet-lab, which has no IPv4 addresses; use jsoninfo, txtinfo or NetJSON")

// Parse reads jsoninfo, txtinfo, or a NetJSON NetworkGraph or NetworkCollection, with or without an HTTP header,
// and tells which from the content. Input that is empty, cut off or lists no router is an error.
func Parse(b []byte) (Graph, error) { return new(reading).parse(b) }

func (r *reading) parse(b []byte) (Graph, error) {
	if len(b) > maxSize {
		return Graph{}, errTooLarge
	}
	b, err := unwrap(b)
	if err != nil {
		return Graph{}, err
	}
	if isTxtInfo(b) {
		return r.parseTxtInfo(b)
	}
	var head struct {
		Type  string `json:"type"`
		Nodes given  `json:"nodes"`
		Links []struct {
			Source given `json:"source"`
		} `json:"links"`
	}
	if err := document.DecodeJSON(b, &head); err != nil {
		return Graph{}, err
	}
	switch kind := strings.ToLower(head.Type); {
	case kind == networkGraphType:
		return r.parseNetJSON(b)
	case kind == networkCollectionType:
		return r.parseCollection(b)
	case strings.HasPrefix(kind, "network"), strings.HasPrefix(kind, "device"):
		return Graph{}, fmt.Errorf("NetJSON of type %.40q: must be a NetworkGraph or a NetworkCollection", head.Type)
	case kind != "", bool(head.Nodes), len(head.Links) > 0 && bool(head.Links[0].Source):
		return Graph{}, ErrNoAddresses
	}
	return r.parseJSONInfo(b)
}

// given says that a key is there, whatever its value.
type given bool

func (g *given) UnmarshalJSON([]byte) error {
	*g = true
	return nil
}

// unwrap removes an HTTP header and a byte-order mark.
func unwrap(b []byte) ([]byte, error) {
	b = document.UTF8(b)
	if bytes.HasPrefix(b, []byte("HTTP/")) {
		resp, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(b)), nil)
		if err != nil {
			return nil, fmt.Errorf("HTTP header: %w", err)
		}
		defer func() { _ = resp.Body.Close() }()
		if b, err = readResponse(resp); err != nil {
			return nil, err
		}
		b = document.UTF8(b)
	}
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
