package controller

import "o2o/controller/internal/page"

func (c *Controller) addPage() error {
	routes, err := page.Routes()
	c.routes = append(c.routes, routes...)
	return err
}
