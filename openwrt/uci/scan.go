package uci

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf16"
)

// decode undoes what editors on other systems do to a text file.
func decode(data []byte) string {
	var text string
	switch {
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}):
		text = fromUTF16(data, binary.LittleEndian)
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}):
		text = fromUTF16(data, binary.BigEndian)
	default:
		text = string(data)
	}
	text = strings.TrimLeft(text, "\ufeff")
	if !strings.Contains(text, "\n") {
		return strings.ReplaceAll(text, "\r", "\n")
	}
	return strings.ReplaceAll(text, "\r\n", "\n")
}

func fromUTF16(data []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}

// statement is the words up to a line end or a semicolon, with quoting removed.
type statement struct {
	words []string
	line  int
	at    span
	// spill is the line on which the first quote that ran past its own line was opened.
	// A forgotten quote shows up as a fault much further down; this finds the cause.
	spill int
	// unclosed tells that the text ended inside a quote.
	unclosed bool
}

type scanner struct {
	text string
	pos  int
	line int
}

func (s *scanner) done() bool { return s.pos >= len(s.text) }

func (s *scanner) take() byte {
	c := s.text[s.pos]
	s.pos++
	if c == '\n' {
		s.line++
	}
	return c
}

func (s *scanner) statement() statement {
	st := statement{line: s.line}
	for !s.done() {
		switch s.text[s.pos] {
		case '\n', ';':
			s.take()
			return st
		case ' ', '\t', '\r', '\v', '\f':
			s.take()
		case '#':
			for !s.done() && s.text[s.pos] != '\n' {
				s.take()
			}
		default:
			if strings.HasPrefix(s.text[s.pos:], "\\\n") {
				s.take()
				s.take()
				continue
			}
			if len(st.words) == 0 {
				st.at.start = s.pos
			}
			st.words = append(st.words, s.word(&st))
			st.at.end = s.pos
		}
	}
	return st
}

// word joins adjacent bare and quoted pieces.
func (s *scanner) word(st *statement) string {
	var w strings.Builder
	for !s.done() && strings.IndexByte(" \t\r\v\f\n;#", s.text[s.pos]) < 0 {
		switch c := s.take(); c {
		case '\'', '"':
			s.quoted(&w, c, st)
		case '\\':
			s.escaped(&w)
		default:
			w.WriteByte(c)
		}
	}
	return w.String()
}

func (s *scanner) quoted(w *strings.Builder, quote byte, st *statement) {
	opened := s.line
	closed := false
	for !s.done() && !closed {
		switch c := s.take(); {
		case c == quote:
			closed = true
		case c == '\\' && quote == '"':
			s.escaped(w)
		default:
			w.WriteByte(c)
		}
	}
	st.unclosed = !closed
	if st.spill == 0 && (!closed || s.line > opened) {
		st.spill = opened
	}
}

// escaped handles what follows a backslash. A line end there joins two lines.
func (s *scanner) escaped(w *strings.Builder) {
	if s.done() {
		return
	}
	if c := s.take(); c != '\n' {
		w.WriteByte(c)
	}
}
