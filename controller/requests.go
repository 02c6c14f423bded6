package controller

// RequestConfig is the part of the settings under "requests".
type RequestConfig struct{}

func defaultRequestConfig() RequestConfig { return RequestConfig{} }

func (RequestConfig) check(*checker) {}

func (c *Controller) addRequestService() error { return nil }
