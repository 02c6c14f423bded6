package config

import "o2o/openwrt/uci"

// Socket returns the status socket that the file at path names, whatever faults
// the file has: an agent that refused it is still running, and can be asked.
func Socket(path string) string {
	c := defaults()
	file, _ := uci.Load(path) // what could be read will do
	for _, s := range file {
		if s.Type == "agent" {
			new(reader).agent(s, &c)
		}
	}
	return c.Socket
}
