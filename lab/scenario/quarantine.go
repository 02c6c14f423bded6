package scenario

func avoidanceScenarios() []Scenario { return nil }
