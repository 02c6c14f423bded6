package status

import (
	"reflect"
	"time"
)

// onClock returns s with all its times as the clock would tell them that reads wall at the moment now.
// A router's clock steps when it first reaches a time server, and the monotonic
// readings that make up for that do not survive JSON.
func (s Status) onClock(wall, now time.Time) Status {
	eachTime(reflect.ValueOf(&s).Elem(), func(t time.Time) time.Time {
		// Whole seconds, or each status would differ a little from the last.
		if step := (wall.Sub(t.Round(0)) - now.Sub(t)).Round(time.Second); step != 0 && !t.IsZero() {
			return t.Add(step)
		}
		return t
	})
	return s
}

// eachTime changes every time in v. It copies the slices on its way, which other statuses share.
func eachTime(v reflect.Value, change func(time.Time) time.Time) {
	switch {
	case !v.CanSet():
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(change(v.Interface().(time.Time))))
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			eachTime(v.Field(i), change)
		}
	case v.Kind() == reflect.Slice && v.Len() > 0:
		v.Set(reflect.AppendSlice(reflect.Zero(v.Type()), v))
		for i := range v.Len() {
			eachTime(v.Index(i), change)
		}
	}
}
