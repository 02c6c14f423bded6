package scenario

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/lab"
)

const twoEdgesMap = `The mesh. Only s1 and s2 are hybrid; the controller runs on s1.

                  lr1 --- lr2
        a --- s1 <  |  X       > s2 --- b
                  lr3 --- lr4
`

const telnetPort, ftpPort, streamPort = 23, 20, 5000

// A policyRun has a TCP connection on each of two ports, and a UDP stream that shows every lost packet.
type policyRun struct {
	*lab.Lab
	*trial
	controller          lab.Controller
	telnet, ftp, stream lab.Policy
	meters              map[[2]string]*lab.Meter
	conns               map[uint16]net.Conn
	sender              *lab.Sender
	receiver            *lab.Receiver
	closers             []func()
}

func policyPaths(t *trial) (err error) {
	t.say(twoEdgesMap)
	upper := []string{"s1", "lr1", "lr2", "s2"}
	r := &policyRun{
		trial: t, meters: map[[2]string]*lab.Meter{}, conns: map[uint16]net.Conn{},
		telnet: lab.Policy{Name: "telnet", Traffic: fmt.Sprintf("protocol: tcp, ports: [%d]", telnetPort), Path: upper},
		ftp:    lab.Policy{Name: "ftp", Traffic: fmt.Sprintf("protocol: tcp, ports: [%d]", ftpPort), Path: []string{"s1", "lr3", "lr4", "s2"}},
		stream: lab.Policy{Name: "stream", Traffic: fmt.Sprintf("protocol: udp, ports: [%d]", streamPort), Path: upper},
	}
	defer func() {
		for _, end := range r.closers {
			end()
		}
	}()
	for _, act := range []func() error{r.prepare, r.twoPaths, r.changePath, r.cutCore, r.outage} {
		if err := act(); err != nil {
			return err
		}
	}
	return nil
}

func (r *policyRun) prepare() (err error) {
	topology := lab.TwoEdges()
	topology.Validity = time.Minute // so that no repair here is OLSR's
	if r.Lab, err = r.start(topology); err != nil {
		return err
	}
	for _, l := range topology.Links {
		for _, ends := range [][2]string{{l.A, l.B}, {l.B, l.A}} {
			if r.meters[ends], err = r.StartMeter(ends[0], ends[1]); err != nil {
				return err
			}
			r.closers = append(r.closers, r.meters[ends].Close)
		}
	}
	if r.controller, err = r.Node("s1").StartPolicyController(true); err != nil {
		return err
	}
	to := netip.AddrPortFrom(r.Node("b").Addr(), streamPort)
	if r.receiver, err = r.Node("b").ListenUDP(to); err != nil {
		return err
	}
	r.closers = append(r.closers, r.receiver.Close)
	if err := errors.Join(r.controller.WaitReady(patience), r.connect(telnetPort), r.connect(ftpPort)); err != nil {
		return err
	}
	if r.sender, err = r.Node("a").SendUDP(lab.CBR{To: to, Rate: 400 * lab.Kbit, Size: 100}); err != nil {
		return err
	}
	r.closers = append(r.closers, r.sender.Stop)
	return r.flow()
}

// connect opens a connection from a to an echo server on b.
func (r *policyRun) connect(port uint16) error {
	addr := netip.AddrPortFrom(r.Node("b").Addr(), port).String()
	var listener net.Listener
	if err := r.Node("b").Do(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(context.Background(), "tcp4", addr)
		return err
	}); err != nil {
		return err
	}
	defer listener.Close()
	if err := r.Node("a").Do(func() (err error) {
		r.conns[port], err = (&net.Dialer{Timeout: patience}).DialContext(context.Background(), "tcp4", addr)
		return err
	}); err != nil {
		return err
	}
	r.closers = append(r.closers, func() { _ = r.conns[port].Close() })
	server, err := listener.Accept()
	if err == nil {
		r.closers = append(r.closers, func() { _ = server.Close() })
		go func() { _, _ = io.Copy(server, server) }() // a failure shows in stray
	}
	return err
}

// flow lets a fifth of a second of the stream arrive.
func (r *policyRun) flow() error { return r.receiver.Wait(r.sender, 100, patience) }

// during accounts for the stream while something happens.
func (r *policyRun) during(act func() error) (lab.Delivery, error) {
	from := time.Now()
	if err := act(); err != nil {
		return lab.Delivery{}, err
	}
	err := r.flow()
	to := time.Now()
	err = errors.Join(err, r.flow())
	return r.receiver.Between(r.sender, from, to), err
}

// stray exchanges data on a port. It counts the links that carried it off a path, and those of the path that did not.
func (r *policyRun) stray(port uint16, path []string) (links float64, err error) {
	from, conn, data := time.Now(), r.conns[port], make([]byte, 10_000)
	err = conn.SetDeadline(from.Add(patience))
	_, writeErr := conn.Write(data)
	_, readErr := io.ReadFull(conn, data)
	if err = errors.Join(err, writeErr, readErr, r.flow()); err != nil {
		return 0, fmt.Errorf("the connection to port %d: %w", port, err)
	}
	for ends, meter := range r.meters {
		i := slices.Index(path, ends[0])
		onPath := i >= 0 && slices.Index(path, ends[1]) == i+1
		if used := meter.Count(from, time.Now(), func(f lab.Frame) bool { return f.To.Port() == port }).Frames > 0; used != onPath {
			links++
		}
	}
	return links, nil
}

func (r *policyRun) checkPaths(when string) error {
	telnet, err1 := r.stray(telnetPort, r.telnet.Path)
	ftp, err2 := r.stray(ftpPort, r.ftp.Path)
	r.atMost(when+": wrong or missing links, port 23", telnet, 0, "links")
	r.atMost(when+": wrong or missing links, port 20", ftp, 0, "links")
	return errors.Join(err1, err2)
}

func (r *policyRun) lossless(when string, act func() error) error {
	d, err := r.during(act)
	if err == nil {
		r.say("%s: %s", when, d)
		r.atMost(when+": lost or doubled", float64(d.Lost+d.Duplicates), 0, "packets")
	}
	return err
}

// await waits for all policies to be active, and returns their aliases.
func (r *policyRun) await() (aliases []netip.Prefix, err error) {
	for _, p := range []lab.Policy{r.telnet, r.ftp, r.stream} {
		found, err := r.controller.WaitPolicy(p, api.PolicyActive, "", patience)
		if aliases = append(aliases, found.Alias); err != nil {
			return nil, err
		}
	}
	return aliases, nil
}

func (r *policyRun) apply() error {
	_, err := r.controller.SetPolicies(r.telnet, r.ftp, r.stream)
	if err == nil {
		_, err = r.await()
	}
	return err
}

func (r *policyRun) twoPaths() error {
	r.say("Port 23 and a UDP stream are to go by lr1 and lr2, port 20 by lr3 and lr4.")
	if err := r.lossless("start", r.apply); err != nil {
		return err
	}
	return r.checkPaths("start")
}

func (r *policyRun) changePath() error {
	r.say("Port 23 and the stream move to lr1, lr3 and lr4.")
	aliases, err := r.await()
	if err != nil {
		return err
	}
	r.telnet.Path = []string{"s1", "lr1", "lr3", "lr4", "s2"}
	r.stream.Path = r.telnet.Path
	if err := r.lossless("path change", func() error {
		if err := r.apply(); err != nil {
			return err
		}
		return lab.Until(patience, "the old path's routes to go", func() error {
			for _, name := range []string{"lr1", "lr2"} {
				if left, err := r.Node(name).Run("ip", "route", "show", aliases[0].String()); err != nil || left != "" {
					return errors.Join(err, fmt.Errorf("%s has %s", name, left))
				}
			}
			return nil
		})
	}); err != nil {
		return err
	}
	return r.checkPaths("path change")
}

func (r *policyRun) cutCore() error {
	r.say("The link from lr1 to lr3 is cut. No agent is next to it, and OLSR's own way does not use it.")
	d, err := r.during(func() error {
		if err := r.Cut("lr1", "lr3"); err != nil {
			return err
		}
		_, err := r.controller.WaitPolicy(r.stream, api.PolicyWaiting, "", patience)
		return err
	})
	if err != nil {
		return err
	}
	r.say("core link cut: %s", d)
	r.atLeast("core link cut: packets that it took", float64(d.Lost), 1, "packets")
	r.atMost("core link cut: longest gap", d.LongestGap.Seconds(), 3, "s")
	return r.lossless("link back", func() error {
		err := r.Restore("lr1", "lr3")
		if err == nil {
			_, err = r.await()
		}
		return err
	})
}

func (r *policyRun) outage() error {
	r.say("The controller freezes, is killed, and starts again.")
	before, err := r.await()
	if err != nil {
		return err
	}
	var after []netip.Prefix
	if err := r.lossless("controller outage", func() error {
		if err := r.controller.Freeze(); err != nil {
			return err
		}
		_, err1 := r.Node("s1").WaitMode(lab.Emergency, patience)
		_, err2 := r.Node("s2").WaitMode(lab.Emergency, patience)
		if err := errors.Join(err1, err2, r.flow(), r.controller.Kill(), r.controller.Start()); err != nil {
			return err
		}
		after, err = r.await()
		return err
	}); err != nil {
		return err
	}
	moved := slices.DeleteFunc(after, func(a netip.Prefix) bool { return slices.Contains(before, a) })
	r.atMost("controller outage: aliases that changed", float64(len(moved)), 0, "aliases")
	return r.checkPaths("controller outage")
}
