package scenario

import (
	"encoding/xml"
	"slices"
	"testing"
	"time"
)

func TestPlotStacksFlowsAndKeepsTextAsText(t *testing.T) {
	const title = "<a> & b"
	p := plot{title, []panel{{title: "one", flows: [][]float64{{1, 1}, {0, 1}}, events: []event{{time.Second, title}}}}}
	var svg struct {
		Title string `xml:"title"`
		Paths []struct {
			D string `xml:"d,attr"`
		} `xml:"path"`
		Texts []string `xml:"text"`
	}
	if err := xml.Unmarshal([]byte(p.svg()), &svg); err != nil {
		t.Fatal(err)
	}
	// The panel runs from y=222 at 0 Mbit/s to y=82 at 2, and a step is 171 wide.
	if want := "M56.0 222.0V152.0H227.0V82.0H398.0V222.0z"; len(svg.Paths) != 2 || svg.Paths[0].D != want {
		t.Errorf("the areas are %v; want the upper one at %s", svg.Paths, want)
	}
	if svg.Title != title || !slices.Contains(svg.Texts, "flow 2") {
		t.Errorf("%+v", svg)
	}
}
