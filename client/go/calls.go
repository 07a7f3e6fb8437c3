package rediscounter

import (
	"context"
	"slices"
	"time"
)

const loadTime = 250 * time.Millisecond

var (
	// outages are the refusals of a node that serves nothing at present.
	outages = []string{"CLUSTERDOWN", "MASTERDOWN", "LOADING", "BUSY"}
	// passing are the refusals that are worth another try.
	passing = append([]string{"COLD", "READONLY", "NOREPLICAS", "TRYAGAIN", "MOVED", "ASK"}, outages...)
	// verdicts come after the module has looked for the token, so no earlier attempt has counted.
	verdicts = []string{"BOUND", "NOROW", "COLD"}
)

// command is a name, a key, and further arguments.
type command []string

// outcome is what came of sending one command: a reply, a refusal or a loss.
type outcome struct {
	reply any
	// text is that of the refusal or the loss.
	text   string
	isLoss bool
	// wasSent says of a loss that Redis may have got the command.
	wasSent bool
	// timedOut says of a loss that we gave up waiting, so that Redis may yet run the command.
	timedOut bool
}

func (o outcome) isRefusalOf(codes ...string) bool {
	return !o.isLoss && slices.Contains(codes, codeOf(o.text))
}

func (o outcome) isSilence() bool { return o.isLoss || o.isRefusalOf(outages...) }

type transport interface {
	// nodeOf names the node of a key, without any IO.
	nodeOf(key string) string
	// send sends each write at most once, and nothing after the context has ended. It returns by then.
	send(ctx context.Context, commands []command) []outcome
}

// calls decides when to send a command again, and when to give up.
type calls struct {
	transport transport
	timeout   time.Duration
	health    health
}

// request sends one command until it is answered. A write with no token goes out at most once.
func (c *calls) request(ctx context.Context, words command, token string) (any, error) {
	start, key := time.Now(), words[1]
	if len(c.admit(ctx, []string{key})) == 0 {
		return nil, notCounted("DOWN Redis is not answering, and is tried once a second")
	}
	inDoubt, inFlight := false, false
	for pause := 2 * time.Millisecond; ; pause = min(pause*2, 100*time.Millisecond) {
		node := c.transport.nodeOf(key)
		last := c.send(ctx, []command{words}, start.Add(c.timeout))[0]
		isFinal := !last.isRefusalOf(passing...)
		switch {
		case last.isLoss:
			inDoubt = inDoubt || last.wasSent && words[0] != "COUNTER.PEEK"
			inFlight = inFlight || inDoubt && last.timedOut
			isFinal = inDoubt && token == ""
		case last.text != "":
			inDoubt = inFlight || inDoubt && !last.isRefusalOf(verdicts...)
		default:
			return last.reply, nil
		}
		isLate := time.Now().Add(pause).After(c.lastTry(start))
		if isLate && last.isSilence() {
			c.health.noteSilence(node, start)
		}
		switch {
		case !isFinal && !isLate && sleep(ctx, pause):
		case inDoubt:
			return nil, &OutcomeUnknownError{token, last.text}
		case last.isLoss:
			return nil, notCounted("UNAVAILABLE " + last.text)
		default:
			return nil, notCounted(last.text)
		}
	}
}

// values returns those of the counters' values that can be had.
func (c *calls) values(ctx context.Context, keys []string) (map[string]*int64, error) {
	start := time.Now()
	peeks, err := c.read(ctx, "COUNTER.PEEK", c.admit(ctx, keys), start)
	if err != nil {
		return nil, err
	}
	return c.awaitLoads(ctx, peeks, start)
}

// awaitLoads takes replies of PEEK, which has asked for the loads. INFO tells a counter that is
// cold from a missing row.
func (c *calls) awaitLoads(ctx context.Context, peeks map[string]any, start time.Time) (map[string]*int64, error) {
	values, cold := map[string]*int64{}, []string{}
	for key, reply := range peeks {
		if list, _ := reply.([]any); len(list) == 1 && list[0] != nil {
			values[key] = numberIn(list[0])
		} else {
			cold = append(cold, key)
		}
	}
	giveUp := time.Now().Add(loadTime)
	for pause := time.Millisecond; len(cold) > 0 && time.Until(giveUp) > pause && time.Until(c.lastTry(start)) > pause && sleep(ctx, pause); pause = min(pause*2, 25*time.Millisecond) {
		infos, err := c.read(ctx, "COUNTER.INFO", cold, start)
		if err != nil {
			return nil, err
		}
		cold = nil
		for key, info := range infos {
			values[key] = numberIn(fieldOf(info, "value"))
			if fieldOf(info, "state") == "cold" {
				cold = append(cold, key)
			}
		}
	}
	return values, nil
}

// read returns the replies that could be had. A second try gets past a connection that had gone stale.
func (c *calls) read(ctx context.Context, name string, keys []string, start time.Time) (map[string]any, error) {
	replies := map[string]any{}
	for tries := 0; tries < 2 && len(keys) > 0 && ctx.Err() == nil && time.Now().Before(c.lastTry(start)); tries++ {
		commands, nodes := make([]command, len(keys)), make([]string, len(keys))
		for at, key := range keys {
			commands[at], nodes[at] = command{name, key}, c.transport.nodeOf(key)
		}
		keys = nil
		for at, last := range c.send(ctx, commands, start.Add(c.timeout)) {
			switch {
			case last.text == "":
				replies[commands[at][1]] = last.reply
				continue
			case last.timedOut && time.Now().After(c.lastTry(start)):
				c.health.noteSilence(nodes[at], start)
			case !last.isLoss && !last.isRefusalOf(passing...) && !last.isRefusalOf("DOWN"):
				return nil, notCounted(last.text)
			}
			keys = append(keys, commands[at][1])
		}
	}
	return replies, nil
}

// admit returns the keys whose nodes are not down. Once a second, such a node is tried with a read.
func (c *calls) admit(ctx context.Context, keys []string) (admitted []string) {
	start, nodes := time.Now(), make([]string, len(keys))
	var probes []command
	var probed []string
	for at, key := range keys {
		if nodes[at] = c.transport.nodeOf(key); c.health.claimProbe(nodes[at]) {
			probes, probed = append(probes, command{"COUNTER.PEEK", key}), append(probed, nodes[at])
		}
	}
	if len(probes) > 0 {
		c.send(ctx, probes, start.Add(c.timeout/4))
	}
	for _, node := range probed {
		c.health.noteSilence(node, start)
	}
	for at, key := range keys {
		if !c.health.isDown(nodes[at]) {
			admitted = append(admitted, key)
		}
	}
	return admitted
}

func (c *calls) send(ctx context.Context, commands []command, deadline time.Time) []outcome {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	nodes := make([]string, len(commands))
	for at, words := range commands {
		nodes[at] = c.transport.nodeOf(words[1])
	}
	outcomes := c.transport.send(ctx, commands)
	for at, last := range outcomes {
		if !last.isSilence() {
			c.health.noteAnswer(nodes[at])
		}
	}
	return outcomes
}

// lastTry is the time after which an attempt would have too little left, and so end in doubt.
func (c *calls) lastTry(start time.Time) time.Time { return start.Add(c.timeout / 5 * 4) }

// sleep reports whether the context outlasted the pause.
func sleep(ctx context.Context, pause time.Duration) bool {
	timer := time.NewTimer(pause)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

func numberIn(reply any) *int64 {
	if number, isNumber := reply.(int64); isNumber {
		return &number
	}
	return nil
}

// fieldOf reads a map, which in RESP2 is a list of names and values.
func fieldOf(reply any, name string) any {
	if fields, isMap := reply.(map[any]any); isMap {
		return fields[name]
	}
	list, _ := reply.([]any)
	for at := 0; at+1 < len(list); at += 2 {
		if list[at] == name {
			return list[at+1]
		}
	}
	return nil
}
