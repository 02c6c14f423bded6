package info

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"
)

const (
	// fetchTimeout bounds a whole Fetch, however slowly the bytes trickle in.
	fetchTimeout = 5 * time.Second
	// sections is one request for all that is needed: olsrd on a small router
	// copes badly with many.
	sections = neededSections + "/gateways"
	// neededSections is for a server that refuses to be asked for SmartGateway's table.
	neededSections = "/links/topology/hna/mid"
	// txtInfoSections is the same for txtinfo, and graphPath for the netjson plugin.
	txtInfoSections, graphPath = "/lin/top/hna/mid/gat", "/NetworkGraph"
)

// Fetch reads the topology from source, which is one of
//
//   - the base URL of jsoninfo, txtinfo or the netjson plugin, such as http://127.0.0.1:9090;
//   - the http or https URL of a document that Parse accepts;
//   - the path or file URL of such a document.
//
// It gives up after 5 s or 16 MiB, or when ctx ends. An error means that the
// topology is unknown, so keep the last one.
func Fetch(ctx context.Context, source string) (Graph, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, fetchTimeout,
		fmt.Errorf("no complete reply within %s: %w", fetchTimeout, context.DeadlineExceeded))
	defer cancel()
	if !strings.Contains(source, "://") {
		g, err := fetchFile(source)
		return g, about(source, err)
	}
	u, err := url.Parse(source)
	if err != nil {
		// The wrapped error alone, since the URL may hold a password.
		return Graph{}, fmt.Errorf("topology URL: %w", errors.Unwrap(err))
	}
	var g Graph
	switch {
	case u.Scheme == "file" && (u.Host == "" || u.Host == "localhost"):
		g, err = fetchFile(u.Path)
	case (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "":
		g, err = fetchHTTP(ctx, u)
	default:
		err = errors.New("must be http://HOST, https://HOST, file:///PATH or a path")
	}
	return g, about(u.Redacted(), err)
}

func about(source string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("topology from %q: %w", source, err)
}

func fetchFile(path string) (Graph, error) {
	stat, err := os.Stat(path)
	if err != nil {
		if _, _, notHost := net.SplitHostPort(path); notHost == nil {
			return Graph{}, fmt.Errorf("%w (a URL starts with http://)", err)
		}
		return Graph{}, err
	}
	// Opening a pipe could wait for ever.
	if !stat.Mode().IsRegular() {
		return Graph{}, errors.New("not a regular file")
	}
	f, err := os.Open(path)
	if err != nil {
		return Graph{}, err
	}
	defer func() { _ = f.Close() }()
	b, err := readBounded(f)
	if err != nil {
		return Graph{}, err
	}
	return Parse(b)
}

func fetchHTTP(ctx context.Context, u *url.URL) (Graph, error) {
	if (u.Path == "" || u.Path == "/") && u.RawQuery == "" {
		for _, path := range []string{sections, neededSections, txtInfoSections, graphPath} {
			g, err := get(ctx, u.JoinPath(path))
			status, refused := errors.AsType[statusError](err)
			if !refused || path != sections && status != http.StatusNotFound {
				return g, err
			}
		}
		// A server with none of these paths may have a document at its root.
	}
	return get(ctx, u)
}

// get keeps its request short and uses no proxy: the peer is usually olsrd,
// on this host or in the mesh.
func get(ctx context.Context, u *url.URL) (Graph, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return Graph{}, err
	}
	req.Header.Set("User-Agent", "")
	client := http.Client{Transport: &http.Transport{
		DialContext:            dial,
		DisableKeepAlives:      true,
		DisableCompression:     true,
		TLSHandshakeTimeout:    fetchTimeout,
		MaxResponseHeaderBytes: 64 << 10,
	}}
	resp, err := client.Do(req)
	if errors.Is(err, io.EOF) {
		return Graph{}, errors.New("empty reply")
	}
	if err != nil {
		return Graph{}, errors.Unwrap(err) // the caller names the URL
	}
	defer func() { _ = resp.Body.Close() }()
	b, err := readResponse(resp)
	if err != nil {
		return Graph{}, err
	}
	return (&reading{live: true}).parse(b)
}

func dial(ctx context.Context, network, addr string) (net.Conn, error) {
	c, err := (&net.Dialer{Timeout: fetchTimeout}).DialContext(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	return &headerConn{Conn: c}, nil
}

// headerConn supplies the HTTP header that jsoninfo left out up to olsrd 0.9.0, and that later plugins can be told to leave out.
type headerConn struct {
	net.Conn
	reply io.Reader
}

func (c *headerConn) Read(p []byte) (int, error) {
	if c.reply == nil {
		r := bufio.NewReader(c.Conn)
		first, err := r.Peek(1)
		if err != nil {
			return 0, err
		}
		c.reply = r
		if strings.ContainsRune("{T \t\r\n", rune(first[0])) {
			c.reply = io.MultiReader(strings.NewReader("HTTP/1.0 200 OK\r\n\r\n"), r)
		}
	}
	return c.reply.Read(p)
}
