// Package store keeps what must outlast the controller in JSON files.
package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"o2o/internal/safefile"
)

// version is that of every File. A reader must go on opening all earlier ones.
const version = 1

// A File holds one value under a format version. Its folder is made by the first Save.
type File[T any] struct{ Path string }

type envelope[T any] struct {
	Version int `json:"version"`
	Data    T   `json:"data"`
}

// Load returns the value, or the zero value if there is no file.
func (f File[T]) Load() (value T, err error) {
	text, err := os.ReadFile(f.Path)
	if errors.Is(err, os.ErrNotExist) || !f.hasFolder() {
		return value, nil
	} else if err != nil {
		return value, err
	}
	var e envelope[json.RawMessage]
	switch err = json.Unmarshal(text, &e); {
	case err == nil && e.Version > version:
		return value, fmt.Errorf("%s has format %d, from a later o2o-controller; this one reads format %d", f.Path, e.Version, version)
	case err == nil && e.Version < 1:
		err = errors.New("it has no version")
	case err == nil:
		err = json.Unmarshal(e.Data, &value)
	}
	if err != nil {
		return value, fmt.Errorf("%s is damaged or not o2o-controller's; mend or remove it: %w", f.Path, err)
	}
	return value, nil
}

// hasFolder is false also for a folder that cannot be looked for. Nothing was ever saved there, and
// it must not stop a controller that needs none.
func (f File[T]) hasFolder() bool {
	dir, err := os.Stat(filepath.Dir(f.Path))
	return err == nil && dir.IsDir()
}

// Save waits for the disk, so it is not for the controller's loop.
func (f File[T]) Save(value T) error {
	if err := os.MkdirAll(filepath.Dir(f.Path), 0o700); err != nil {
		return fmt.Errorf("save %s: %w; set data_dir", f.Path, err)
	}
	return Write(f.Path, envelope[T]{version, value})
}

// Write replaces a file in one step with a value as JSON, for its owner only.
func Write[T any](path string, value T) error {
	text, err := json.Marshal(value)
	if err == nil {
		err = safefile.Write(path, append(text, '\n'), 0o600)
	}
	if err != nil {
		return fmt.Errorf("save %s: %w", path, err)
	}
	return nil
}
