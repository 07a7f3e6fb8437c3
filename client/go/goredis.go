package rediscounter

import (
	"context"
	"errors"
	"fmt"
	"net"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Client is a *redis.Client or a *redis.ClusterClient.
type Client[R Result] interface {
	Do(ctx context.Context, args ...any) R
}

// Result is a *redis.Cmd.
type Result interface {
	Result() (any, error)
}

// slowAttempt is how long an attempt must have lasted to be taken for a time-out, when go-redis
// does not say why it failed.
const slowAttempt = 500 * time.Millisecond

// goRedis sends through go-redis. The methods whose types only an import could name are called by
// reflection.
type goRedis[R Result] struct {
	client Client[R]
	// masterForKey is valid only for a cluster.
	masterForKey reflect.Value
	// isMapped says that the cluster client has its map, so that masterForKey does no IO.
	isMapped atomic.Bool
}

func newGoRedis[R Result](client Client[R]) (*goRedis[R], error) {
	value := reflect.ValueOf(client)
	// A pipeline has Exec, a transaction Unwatch, and a ring SetAddrs.
	if value.Kind() != reflect.Pointer || value.IsNil() || !value.MethodByName("Pipeline").IsValid() ||
		value.MethodByName("Exec").IsValid() || value.MethodByName("Unwatch").IsValid() ||
		value.MethodByName("SetAddrs").IsValid() {
		return nil, fmt.Errorf("%w: Counters needs a *redis.Client or *redis.ClusterClient, not a %T", ErrInvalid, client)
	}
	return &goRedis[R]{client: client, masterForKey: value.MethodByName("MasterForKey")}, nil
}

// clientFor returns the client of the key's node.
func (g *goRedis[R]) clientFor(ctx context.Context, key string) (Client[R], error) {
	if !g.masterForKey.IsValid() {
		return g.client, nil
	}
	results := g.masterForKey.Call([]reflect.Value{reflect.ValueOf(ctx), reflect.ValueOf(key)})
	if err, _ := results[1].Interface().(error); err != nil {
		return nil, err
	}
	g.isMapped.Store(true)
	return results[0].Interface().(Client[R]), nil
}

func (g *goRedis[R]) nodeOf(key string) string {
	if !g.isMapped.Load() {
		return ""
	}
	node, _ := g.clientFor(context.Background(), key)
	return fmt.Sprint(node)
}

func (g *goRedis[R]) send(ctx context.Context, commands []command) []outcome {
	flights, byNode := make([]*flight, len(commands)), map[string][]*flight{}
	for at, words := range commands {
		flights[at] = &flight{words: words, done: make(chan outcome, 1)}
		node := g.nodeOf(words[1])
		byNode[node] = append(byNode[node], flights[at])
	}
	// go-redis need not heed the context while it reads, so it is not waited for.
	for _, group := range byNode {
		go g.fly(ctx, group)
	}
	outcomes := make([]outcome, len(commands))
	for at, flight := range flights {
		outcomes[at] = flight.await(ctx)
	}
	return outcomes
}

// fly sends the commands for one node. Only reads come several at a time.
func (g *goRedis[R]) fly(ctx context.Context, flights []*flight) {
	start, isCluster, wasMapped := time.Now(), g.masterForKey.IsValid(), g.isMapped.Load()
	node, err := g.clientFor(ctx, flights[0].words[1])
	if err != nil {
		for _, flight := range flights {
			flight.done <- outcomeOf(nil, err, false)
		}
		return
	}
	if isCluster && !wasMapped && len(flights) > 1 {
		// They were grouped without a map, and only the cluster's own client can route them.
		node = g.client
	}
	for at, result := range run(ctx, node, flights) {
		flight := flights[at]
		reply, err := result.Result()
		last := outcomeOf(reply, err, flight.wasSent())
		last.timedOut = last.isLoss && (last.timedOut || time.Since(start) > slowAttempt)
		if isCluster && last.isRefusalOf("MOVED", "ASK") {
			last = g.redirect(ctx, flight)
		} else if isCluster && last.isSilence() {
			g.client.(interface{ ReloadState(context.Context) }).ReloadState(context.Background())
		}
		flight.done <- last
	}
}

func run[R Result](ctx context.Context, node Client[R], flights []*flight) []R {
	if len(flights) == 1 {
		return []R{node.Do(ctx, flights[0].guarded()...)}
	}
	pipeline := reflect.ValueOf(node).MethodByName("Pipeline").Call(nil)[0]
	results := make([]R, len(flights))
	for at, flight := range flights {
		results[at] = pipeline.Interface().(Client[R]).Do(ctx, flight.guarded()...)
	}
	pipeline.MethodByName("Exec").Call([]reflect.Value{reflect.ValueOf(ctx)})
	return results
}

// redirect leaves a command to the cluster's own client. That may send it more than once, so it
// gets a token, and a refusal may hide an earlier attempt.
func (g *goRedis[R]) redirect(ctx context.Context, f *flight) outcome {
	args := f.guarded()
	isWrite := len(args) > 2
	if isWrite && !slices.Contains(f.words[3:], "ID") {
		args = append(args, "ID", newToken())
	}
	f.allowResending()
	reply, err := g.client.Do(ctx, args...).Result()
	last := outcomeOf(reply, err, true)
	if isWrite && last.text != "" && !last.isRefusalOf(verdicts...) {
		last.isLoss, last.wasSent = true, true
	}
	return last
}

func outcomeOf(reply any, err error, wasSent bool) outcome {
	var refusal interface{ RedisError() }
	var network net.Error
	switch {
	case err == nil || err.Error() == "redis: nil":
		return outcome{reply: reply}
	case errors.As(err, &refusal):
		return outcome{text: err.Error()}
	}
	return outcome{text: err.Error(), isLoss: true, wasSent: wasSent, timedOut: errors.As(err, &network) && network.Timeout()}
}

// flight is one command on its way. It stands in for a write's amount, which go-redis encodes each
// time that it sends the command. So it sees every send, and can stop one.
type flight struct {
	words command
	done  chan outcome

	mutex       sync.Mutex
	sends       int
	mayResend   bool
	isAbandoned bool
}

func (f *flight) guarded() []any {
	args := make([]any, len(f.words))
	for at, word := range f.words {
		args[at] = word
	}
	if len(args) > 2 {
		args[2] = f
	}
	return args
}

// MarshalBinary gives the amount, unless the command must not be sent any more.
func (f *flight) MarshalBinary() ([]byte, error) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if f.isAbandoned || f.sends > 0 && !f.mayResend {
		return nil, errors.New("the connection failed before Redis had answered")
	}
	f.sends++
	return []byte(f.words[2]), nil
}

// String is what hooks that log commands show.
func (f *flight) String() string { return f.words[2] }

func (f *flight) wasSent() bool {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return f.sends > 0
}

func (f *flight) allowResending() {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	f.mayResend = true
}

func (f *flight) await(ctx context.Context) outcome {
	select {
	case last := <-f.done:
		return last
	case <-ctx.Done():
	}
	f.mutex.Lock()
	defer f.mutex.Unlock()
	f.isAbandoned = true
	select {
	case last := <-f.done:
		return last
	default:
		return outcome{text: "Redis did not answer in time: " + ctx.Err().Error(), isLoss: true, wasSent: f.sends > 0, timedOut: true}
	}
}
