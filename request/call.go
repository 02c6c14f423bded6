package request

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
)

const (
	maxCall = 4096
	// maxReply leaves room for the header in one OpenFlow message.
	maxReply = 65_000
)

// A Call is what a router asks of its controller. Exactly one field is set.
type Call struct {
	Add    *Spec  `json:"add,omitzero"`
	List   bool   `json:"list,omitzero"`
	Remove uint64 `json:"remove,omitzero"`
}

// A Reply answers a Call with an error, or with the requests that it added, listed or removed.
type Reply struct {
	Error    string    `json:"error,omitzero"`
	Requests []Request `json:"requests,omitzero"`
	// Omitted counts the requests for which there was no room.
	Omitted int `json:"omitted,omitzero"`
}

// ParseCall reads a Call. It refuses fields that it does not know, so that nothing that is asked for is ignored.
func ParseCall(data []byte) (c Call, err error) {
	if len(data) > maxCall {
		return c, fmt.Errorf("the call is longer than %d bytes", maxCall)
	}
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	if err := d.Decode(&c); err != nil {
		return c, fmt.Errorf("the call: %w", err)
	}
	verbs := 0
	for _, set := range []bool{c.Add != nil, c.List, c.Remove != 0} {
		if set {
			verbs++
		}
	}
	if verbs != 1 || len(bytes.TrimSpace(data[d.InputOffset():])) > 0 {
		return c, errors.New("a call must be one document with one of add, list and remove")
	}
	return c, nil
}

// Answer has a service carry out a call.
func (c Call) Answer(ctx context.Context, s Service) Reply {
	list := make([]Request, 1)
	var err error
	switch {
	case c.Add != nil:
		list[0], err = s.AddRequest(ctx, *c.Add)
	case c.List:
		list, err = s.Requests(ctx)
	default:
		list[0], err = s.RemoveRequest(ctx, c.Remove)
	}
	if err != nil {
		return Reply{Error: err.Error()}
	}
	return Reply{Requests: list}
}

// Encode returns JSON that fits an OpenFlow message. If it must, it leaves out the links, and then the last requests.
func (r Reply) Encode() []byte {
	for lean := false; ; lean = true {
		data, err := json.Marshal(r)
		switch {
		case err != nil:
			r = Reply{Error: err.Error()}
		case len(data) <= maxReply:
			return data
		case len(r.Requests) == 0:
			r.Error = fmt.Sprintf("%.1000s", r.Error)
		case lean:
			keep := len(r.Requests) * maxReply / len(data)
			r.Requests, r.Omitted = r.Requests[:keep], r.Omitted+len(r.Requests)-keep
		default:
			r.Requests = append([]Request(nil), r.Requests...)
			for i := range r.Requests {
				r.Requests[i].Links = [][2]netip.Addr{}
			}
		}
	}
}

// A Caller takes the JSON of a Call to the controller, and returns that of its Reply. It is a Service.
type Caller func(ctx context.Context, call []byte) ([]byte, error)

func (send Caller) ask(ctx context.Context, c Call) (r Reply, err error) {
	data, err := json.Marshal(c)
	if err == nil {
		data, err = send(ctx, data)
	}
	switch {
	case err != nil:
		return r, err
	case json.Unmarshal(data, &r) != nil || r.Error == "" && !c.List && len(r.Requests) != 1:
		return Reply{}, errors.New("the controller's reply is not one to a flow request")
	case r.Error != "":
		return Reply{}, errors.New(printable(r.Error))
	}
	return r, nil
}

func (send Caller) one(ctx context.Context, c Call) (Request, error) {
	r, err := send.ask(ctx, c)
	if err != nil {
		return Request{}, err
	}
	return r.Requests[0], nil
}

// Requests lists the router's requests. If the reply had no room for all, it returns some and an error.
func (send Caller) Requests(ctx context.Context) ([]Request, error) {
	r, err := send.ask(ctx, Call{List: true})
	if r.Omitted > 0 {
		err = fmt.Errorf("%d more did not fit the reply; list them on the controller", r.Omitted)
	}
	return append([]Request{}, r.Requests...), err
}

// AddRequest makes a request.
func (send Caller) AddRequest(ctx context.Context, s Spec) (Request, error) {
	return send.one(ctx, Call{Add: &s})
}

// RemoveRequest ends a request.
func (send Caller) RemoveRequest(ctx context.Context, id uint64) (Request, error) {
	return send.one(ctx, Call{Remove: id})
}
