package scenario

func priorityScenarios() []Scenario { return nil }
