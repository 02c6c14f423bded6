package bench

func policyBenchmarks() []benchmark { return nil }
