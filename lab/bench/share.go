package bench

func shareBenchmarks() []benchmark { return nil }
