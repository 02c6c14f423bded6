package shape

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"o2o/internal/bitrate"
	"o2o/lab/sandbox"
	of "o2o/ovs/openflow"
)

func TestMain(m *testing.M) {
	if err := sandbox.Enter(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, command string) []byte {
	t.Helper()
	words := strings.Fields(command)
	out, err := exec.CommandContext(context.WithoutCancel(t.Context()), words[0], words[1:]...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v: %s", command, err, out)
	}
	return out
}

func newRadio(t *testing.T, name string, rate bitrate.Rate, mtu int) Radio {
	t.Helper()
	run(t, fmt.Sprintf("ip link add %s up mtu %d type veth peer name %[1]s-air", name, mtu))
	t.Cleanup(func() { run(t, "ip link delete "+name) })
	run(t, "ip link set "+name+"-air up")
	link, err := net.InterfaceByName(name)
	must(t, err)
	return Radio{Device: name, Index: link.Index, MTU: mtu, Rate: rate}
}

func mustPass(t *testing.T, s *Shaper, w Wanted, now time.Time) {
	t.Helper()
	if err := s.pass(w, now); err != nil || len(s.State().Shaped) != len(w.Radios) {
		t.Fatalf("%v; %+v", err, s.State())
	}
}

// A sender is one socket for all radios, as the userspace datapath has.
type sender int

func newSender(t *testing.T) sender {
	t.Helper()
	const usualBuffer = 212992
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, usualBuffer/2)) // the kernel doubles it
	return sender(fd)
}

// send sends a frame of the greatest size, with a type and the first bytes of its payload.
func (s sender) send(r Radio, head ...byte) error {
	frame := make([]byte, ethernetHeader+r.MTU)
	copy(frame[ethernetHeader-2:], head)
	return unix.Sendto(int(s), frame, 0, &unix.SockaddrLinklayer{Ifindex: r.Index})
}

func (s sender) data(r Radio, dscp uint8) error { return s.send(r, 0x08, 0x00, 0x45, dscp<<2) }

func (s sender) arp(r Radio) error { return s.send(r, 0x08, 0x06) }

func limitOf(t *testing.T, r Radio, dscp uint8) int {
	t.Helper()
	var all []struct {
		Handle  string
		Options struct{ Limit int }
	}
	must(t, json.Unmarshal(run(t, "tc -j qdisc show dev "+r.Device), &all))
	for _, q := range all {
		if q.Handle == fmt.Sprintf("%x:", dataClass(of.Queue{DSCP: dscp})) {
			return q.Options.Limit
		}
	}
	t.Fatalf("no queue for DSCP %d in %+v", dscp, all)
	return 0
}

func TestQueuesThatStandEmptyLeaveTheRoomToOrdinaryTraffic(t *testing.T) {
	const realtime = 39
	r, s, now := newRadio(t, "wlan0", 20*bitrate.Mbit, 1500), New(), time.Now()
	w := Wanted{Radios: []Radio{r}, Queues: levels(), Userspace: true}
	after := func(d time.Duration, wantOrdinary, wantRealtime int) {
		t.Helper()
		mustPass(t, s, w, now.Add(d))
		if a, b := limitOf(t, r, 0), limitOf(t, r, realtime); a != wantOrdinary || b != wantRealtime {
			t.Errorf("after %s: room for %d ordinary and %d realtime packets, want %d and %d", d, a, b, wantOrdinary, wantRealtime)
		}
	}
	after(0, 66, 10)
	must(t, newSender(t).data(r, realtime))
	after(time.Second, 22, 43)
	after(usedFor, 22, 43)
	after(usedFor+time.Second, 66, 10)
}

func TestFullRadiosLeaveRoomForControlTraffic(t *testing.T) {
	for name, c := range map[string]struct{ radios, mtu, queues int }{
		"one": {1, 1500, 11}, "three": {3, 1500, 11}, "large frames": {1, 2304, 11}, "jumbo frames": {1, 9000, 5},
	} {
		t.Run(name, func(t *testing.T) {
			w, s, socket := Wanted{Queues: levels()[:c.queues], Userspace: true}, New(), newSender(t)
			for i := range c.radios {
				w.Radios = append(w.Radios, newRadio(t, fmt.Sprint("wlan", i), 8*bitrate.Kbit, c.mtu))
			}
			for range 3 {
				mustPass(t, s, w, time.Now())
				for _, r := range w.Radios {
					for _, q := range slices.Repeat(w.Queues, minQueue) {
						_ = socket.data(r, q.DSCP) // some are dropped
					}
				}
				must(t, socket.arp(w.Radios[0]))
			}
			found, err := surveyAll()
			must(t, err)
			held := uint32(0)
			for _, queue := range found[device(w.Radios[0].Index)].leaves {
				held += queue.held
			}
			if held == 0 || held > userspaceRoom+3 {
				t.Errorf("the survey finds %d packets waiting", held)
			}
		})
	}
}

// What GRO has merged reaches the radio as one packet, as this socket's datagrams do.
func TestMergedPacketsCountAsTheirFrames(t *testing.T) {
	const segment, segments = 1400, 40
	r, s := newRadio(t, "wlan0", 8*bitrate.Kbit, 1000), New()
	mustPass(t, s, Wanted{Radios: []Radio{r}}, time.Now())
	r.MTU = 1500
	run(t, "ip link set wlan0 mtu 1500")
	mustPass(t, s, Wanted{Radios: []Radio{r}}, time.Now())
	run(t, "ip address add 10.0.0.1/24 dev wlan0")
	run(t, "ip neighbour add 10.0.0.2 lladdr 02:00:00:00:00:02 dev wlan0")
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	defer unix.Close(fd)
	must(t, unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, segment))
	for range 3 {
		must(t, unix.Sendto(fd, make([]byte, segment*segments), 0, &unix.SockaddrInet4{Addr: [4]byte{10, 0, 0, 2}, Port: 9}))
	}
	var all []struct{ Bytes, Backlog int }
	must(t, json.Unmarshal(run(t, "tc -s -j qdisc show dev wlan0 root"), &all))
	if root := all[0]; root.Backlog < segment || root.Backlog > (minQueue+1)*(r.MTU+ethernetHeader) || root.Bytes > segment*segments/2 {
		t.Errorf("a queue of %d frames holds %d bytes, and has sent %d at once", minQueue, root.Backlog, root.Bytes)
	}
}

func TestAQdiscThatComesAfterTheSurveyStays(t *testing.T) {
	r := newRadio(t, "wlan0", bitrate.Mbit, 1500)
	run(t, "tc qdisc add dev wlan0 root handle 9: pfifo")
	for _, r.Replace = range []bool{false, true} {
		err := New().shape(plan{r, Wanted{}.tree(r), nil}, survey{}, time.Now())
		stays := strings.Contains(string(run(t, "tc qdisc show dev wlan0")), "pfifo 9:")
		if stays == r.Replace || errors.Is(err, unix.EEXIST) == r.Replace {
			t.Errorf("replace %t: it stays: %t; %v", r.Replace, stays, err)
		}
	}
}

func TestQueuesThatNeverSettleAreFollowedAtAPace(t *testing.T) {
	r, s, began := newRadio(t, "wlan0", bitrate.Mbit, 1500), New(), time.Now()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var running sync.WaitGroup
	running.Go(func() { s.Run(ctx) })
	// Run's first pass takes no turn.
	for weight := range uint16(changeBurst + 2) {
		queues := of.Queues{{Weight: 1 + weight}}
		for s.Want(Wanted{Radios: []Radio{r}, Queues: queues}); !slices.Equal(s.State().Queues, queues); time.Sleep(time.Millisecond) {
			if time.Since(began) > time.Minute {
				t.Fatalf("%v: %+v", queues, s.State())
			}
		}
	}
	if took := time.Since(began); took < changeEvery {
		t.Errorf("all changes were made within %s", took)
	}
	cancel()
	running.Wait()
	if left := run(t, "tc qdisc show dev wlan0"); strings.Contains(string(left), "htb") {
		t.Errorf("left behind: %s", left)
	}
}
