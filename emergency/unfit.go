package emergency

import "time"

const (
	// An unfit controller is tried again after firstHoldOff, and twice as late each time, up to
	// maxUnfitHoldOff. That costs no packet, as it is given no traffic until it has passed.
	maxUnfitHoldOff = 30 * time.Second
	// Trying it in place of a working master costs that master's rules, so it is rarer.
	firstUnfitShun, maxUnfitShun = time.Minute, 32 * time.Minute
)

// Unfit reports that the session ended because the master, though it answers, cannot steer this router.
// why continues a sentence that begins with its address.
func (m *Machine) Unfit(why string, now time.Time) {
	r := m.master
	if r == nil {
		return
	}
	if latest := m.Latest(); latest.Mode == SDN && now.Sub(latest.At) >= stableAfter {
		r.verdicts = 0
	}
	doublings := min(r.verdicts, 16)
	r.verdicts++
	r.HeldUntil = now.Add(min(firstHoldOff<<doublings, maxUnfitHoldOff))
	r.shunnedUntil = now.Add(min(firstUnfitShun<<doublings, maxUnfitShun))
	r.lostAt, r.Problem, r.Unfit = now, "is unfit: it "+why, why
	m.release(r.Problem, now)
	m.lineUp(append(m.others(r), r), now)
}
