package doctor

import "encoding/json"

// Unreadable is the report on a router whose agent's config has faults, without which nothing else can be checked.
func Unreadable(faults error) Report {
	r := result{subject: "the agent's config"}
	r.add(faults.Error(), "correct that, and run \"o2o check\"")
	return Report{r}
}

// MarshalJSON gives an object with the list "checks".
func (r Report) MarshalJSON() ([]byte, error) {
	type finding struct {
		What string `json:"what"`
		Mend string `json:"mend"`
	}
	type check struct {
		Subject  string    `json:"subject"`
		Skipped  string    `json:"skipped,omitempty"`
		Problems []finding `json:"problems"`
	}
	checks := []check{}
	for _, res := range r {
		c := check{res.subject, res.skipped, []finding{}}
		for _, p := range res.problems {
			c.Problems = append(c.Problems, finding{p.what, p.mend})
		}
		checks = append(checks, c)
	}
	return json.Marshal(map[string][]check{"checks": checks})
}
