package status

import "fmt"

// Program is what the switch has made of the controllers' requests.
type Program struct {
	// Refused counts the errors since the agent connected to the switch. Refusals has the recent kinds, the latest last.
	Refused  uint64    `json:"refused"`
	Refusals []Refusal `json:"refusals,omitempty"`
	// Unmatchable counts the master's rules that no packet can match. UnmatchableRules names the first few, each with the reason.
	Unmatchable      int      `json:"unmatchable"`
	UnmatchableRules []string `json:"unmatchable_rules,omitempty"`
}

// A Refusal counts the requests of one kind that got one error.
type Refusal struct {
	What  string `json:"what"`
	Count uint64 `json:"count"`
}

const shownRefusals = 3

// refusalRows puts the latest first.
func (p Program) refusalRows() (list []string) {
	for i := len(p.Refusals) - 1; i >= 0; i-- {
		list = append(list, fmt.Sprintf("%d\t%s", p.Refusals[i].Count, p.Refusals[i].What))
	}
	return atMost(shownRefusals, list)
}

func (s Status) exposeProgram(e *exposition) {
	e.family("controller_unfit", "gauge", "Whether a controller was found unfit, and has not served since.")
	for _, c := range s.Controllers {
		e.sample(one(c.Unfit != ""), "controller", c.Address)
	}
	e.family("requests_refused_total", "counter", "Requests of controllers that got an error.").sample(float64(s.Program.Refused))
	e.family("rules_unmatchable", "gauge", "The controller's rules that no packet can match.").sample(float64(s.Program.Unmatchable))
}
