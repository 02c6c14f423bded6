package controller

func (c *Controller) addPage() error { return nil }
