package controller

// PolicyConfig is the part of the settings under "policies".
type PolicyConfig struct{}

func defaultPolicyConfig() PolicyConfig { return PolicyConfig{} }

func (PolicyConfig) check(*checker) {}

func (c *Controller) addPolicyService() error { return nil }
