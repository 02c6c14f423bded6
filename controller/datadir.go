package controller

import (
	"cmp"
	"os"
	"path/filepath"
)

// dataFile returns the path of a file in data_dir.
func (c *Controller) dataFile(name string) string {
	fallback := "/var/lib/o2o-controller"
	if home, err := os.UserHomeDir(); err == nil && os.Geteuid() != 0 {
		fallback = filepath.Join(cmp.Or(os.Getenv("XDG_STATE_HOME"), filepath.Join(home, ".local/state")), "o2o-controller")
	}
	return filepath.Join(cmp.Or(c.cfg.DataDir, os.Getenv("STATE_DIRECTORY"), fallback), name)
}
