package scenario

func trafficScenarios() []Scenario { return nil }
