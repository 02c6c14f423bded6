package scenario

func requestScenarios() []Scenario { return nil }
