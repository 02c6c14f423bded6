package scenario

func policyScenarios() []Scenario { return nil }
