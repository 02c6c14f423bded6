package info

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"o2o/internal/document"
)

const tableTitle = "Table:"

func isTxtInfo(data []byte) bool { return bytes.HasPrefix(bytes.TrimSpace(data), []byte(tableTitle)) }

// parseTxtInfo reads the tables that jsoninfo has as sections. Columns are parted by any blanks, since pasting turns tabs into spaces.
func (r *reading) parseTxtInfo(data []byte) (Graph, error) {
	// Nothing else shows that a reply is whole.
	if r.live && !bytes.HasSuffix(bytes.ReplaceAll(data[max(0, len(data)-4):], []byte("\r"), nil), []byte("\n\n")) {
		return Graph{}, errors.New("cut off: txtinfo ends with an empty line")
	}
	if bytes.Count(data, []byte("\n")) > document.MaxItems {
		return Graph{}, fmt.Errorf("it has more than %d lines, which is the limit", document.MaxItems)
	}
	doc := olsrdTables{plainETX: true}
	var addRow func([]string) error
	number, heading := 0, false
	for line := range strings.Lines(string(data)) {
		number++
		row := strings.FieldsFunc(line[:min(len(line), maxLine)], func(c rune) bool { return strings.ContainsRune(" \t\r\n;\u00a0", c) })
		switch {
		case len(line) > maxLine:
			return Graph{}, fmt.Errorf("line %d: longer than %d bytes, which is the limit", number, maxLine)
		case len(row) == 0:
			addRow = nil
		case row[0] == tableTitle:
			addRow, heading = doc.openTable(strings.Join(row[1:], " ")), true
		case heading:
			heading = false
		case addRow != nil:
			if err := addRow(row); err != nil {
				return Graph{}, fmt.Errorf("line %d: %w", number, err)
			}
		}
	}
	return r.fromTables(&doc)
}

const maxLine = 4096

// openTable returns what takes a table's rows, or nil if they are of no use.
func (doc *olsrdTables) openTable(name string) func([]string) error {
	switch strings.ToLower(name) {
	case "links":
		doc.Links = []ownLink{}
		return func(row []string) error {
			cost, err := costIn(row, 5)
			if err == nil {
				doc.Links = append(doc.Links, ownLink{Local: row[0], Remote: row[1], Cost: &cost})
			}
			return err
		}
	case "topology":
		doc.Topology = []edge{}
		return func(row []string) error {
			cost, err := costIn(row, 4)
			if err == nil {
				doc.Topology = append(doc.Topology, edge{To: row[0], From: row[1], Cost: &cost})
			}
			return err
		}
	case "hna":
		doc.HNA = []hna{}
		return doc.addHNARow
	case "mid":
		doc.MID = []mid{}
		return doc.addMIDRow
	case "gateways":
		return doc.addGatewayRow
	}
	return nil
}

func costIn(row []string, column int) (float64, error) {
	if len(row) <= column {
		return 0, fmt.Errorf("cut off: it has %d columns, and the cost is in column %d", len(row), column+1)
	}
	if row[column] == "INFINITE" {
		return brokenETX, nil
	}
	cost, err := strconv.ParseFloat(row[column], 64)
	if err != nil {
		return 0, fmt.Errorf("cost %.20q: must be a number such as 1.250, or INFINITE", row[column])
	}
	return cost, nil
}

func (doc *olsrdTables) addHNARow(row []string) error {
	network, err := netip.ParsePrefix(row[0])
	if err != nil || len(row) < 2 {
		return fmt.Errorf("%.50q: must be a network such as 10.1.0.0/16, and then its router", strings.Join(row, " "))
	}
	doc.HNA = append(doc.HNA, hna{Gateway: row[1], Destination: network.Addr().String(), Bits: new(network.Bits())})
	return nil
}

// addMIDRow skips the validity times, which stand in a column of their own or after a colon.
func (doc *olsrdTables) addMIDRow(row []string) error {
	m := mid{Main: midAddress{row[0]}}
	for _, word := range row[1:] {
		alias, _, _ := strings.Cut(word, ":")
		if _, notTime := strconv.ParseFloat(alias, 64); notTime != nil {
			m.Aliases = append(m.Aliases, midAddress{alias})
		}
	}
	doc.MID = append(doc.MID, m)
	return nil
}

// addGatewayRow starts from the address, since the status before it may be blank.
func (doc *olsrdTables) addGatewayRow(row []string) error {
	const atUplink, atDownlink, atIPv4 = 3, 4, 5
	at := slices.IndexFunc(row, func(word string) bool { _, is := parseIPv4(word); return is })
	if at >= 0 && len(row) > at+atIPv4 && strings.HasPrefix(row[at+atIPv4], "ipv4") {
		up, _ := strconv.ParseUint(row[at+atUplink], 10, 32)
		down, _ := strconv.ParseUint(row[at+atDownlink], 10, 32)
		doc.smartGateways = append(doc.smartGateways, smartGateway{row[at], float64(up), float64(down)})
	}
	return nil
}
