// Package rediscounter counts in Redis, from where the counts reach MySQL or PostgreSQL exactly once.
//
// It works through a client of go-redis, which it does not import.
package rediscounter

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"time"
)

// Options are the settings of [New]. The zero value has the defaults.
type Options struct {
	// Prefix is what every key starts with. The syncer must have the same prefix.
	Prefix string
	// Timeout bounds every call, as its context does too: two seconds by default, at most a minute.
	Timeout time.Duration
}

// Counters is the client. Goroutines may share it.
//
// An id is an integer, a string, or a [fmt.Stringer] such as a UUID. An id of several columns is a []any.
type Counters struct {
	calls  *calls
	prefix string
}

// New counts through a *redis.Client, also one for Sentinel, or a *redis.ClusterClient.
func New[R Result](client Client[R], options Options) (*Counters, error) {
	transport, err := newGoRedis(client)
	if err != nil {
		return nil, err
	}
	return over(transport, options)
}

func over(transport transport, options Options) (*Counters, error) {
	if options.Timeout == 0 {
		options.Timeout = 2 * time.Second
	}
	// Retries must end well within counter.token-window-ms.
	if options.Timeout < time.Millisecond || options.Timeout > time.Minute {
		return nil, fmt.Errorf("%w: Timeout must be from a millisecond to a minute", ErrInvalid)
	}
	if err := checkPrefix(options.Prefix); err != nil {
		return nil, err
	}
	return &Counters{&calls{transport: transport, timeout: options.Timeout}, options.Prefix}, nil
}

// An Option adds a token or a bound to a write.
type Option struct{ word, value string }

// Token gives a write your own token, to repeat a call whose outcome was unknown.
func Token(token string) Option { return Option{"ID", token} }

// Min has [Counters.IncrWithin] refuse to go below a value.
func Min(value int64) Option { return Option{"MIN", strconv.FormatInt(value, 10)} }

// Max has [Counters.IncrWithin] refuse to go above a value.
func Max(value int64) Option { return Option{"MAX", strconv.FormatInt(value, 10)} }

// Key spells the counter's key, for sending other commands yourself.
func (c *Counters) Key(model string, id any, column string) (string, error) {
	return keyOf(c.prefix, model, id, column)
}

// Incr counts once. It returns the new value, or nil if that is counted but not loaded yet.
func (c *Counters) Incr(ctx context.Context, model string, id any, column string, by int64, options ...Option) (*int64, error) {
	return c.write(ctx, "COUNTER.INCR", model, id, column, by, options)
}

// IncrWithin counts once and returns true, or returns false if that would cross [Min] or [Max].
func (c *Counters) IncrWithin(ctx context.Context, model string, id any, column string, by int64, options ...Option) (bool, error) {
	_, err := c.Incr(ctx, model, id, column, by, options...)
	var refusal *NotCountedError
	if errors.As(err, &refusal) && refusal.Code == "BOUND" {
		return false, nil
	}
	return err == nil, err
}

// Count counts without a token, as suits views. It is not sent again if its reply is lost.
func (c *Counters) Count(ctx context.Context, model string, id any, column string, by int64) error {
	key, err := c.Key(model, id, column)
	if err == nil {
		_, err = c.calls.request(ctx, command{"COUNTER.INCR", key, strconv.FormatInt(by, 10)}, "")
	}
	return err
}

// Set sets the counter, and returns the value that it had.
func (c *Counters) Set(ctx context.Context, model string, id any, column string, value int64, options ...Option) (int64, error) {
	previous, err := c.write(ctx, "COUNTER.SET", model, id, column, value, options)
	if err != nil {
		return 0, err
	}
	if previous == nil {
		return 0, notCounted("ERR the token was used for an increment")
	}
	return *previous, nil
}

// Get returns the value. Nil stands for no row, or for one that did not load in time.
func (c *Counters) Get(ctx context.Context, model string, id any, column string) (*int64, error) {
	key, err := c.Key(model, id, column)
	if err != nil {
		return nil, err
	}
	start := time.Now()
	reply, err := c.calls.request(ctx, command{"COUNTER.PEEK", key}, "")
	if err != nil {
		return nil, err
	}
	values, err := c.calls.awaitLoads(ctx, map[string]any{key: reply}, start)
	return values[key], err
}

// Page is [Counters.Get] for a slice of ids, in order. It also gives nil where Redis is down.
func (c *Counters) Page(ctx context.Context, model string, ids any, column string) ([]*int64, error) {
	list := reflect.ValueOf(ids)
	if list.Kind() != reflect.Slice {
		return nil, fmt.Errorf("%w: ids must be a slice, not %T", ErrInvalid, ids)
	}
	keys := make([]string, list.Len())
	for at := range keys {
		var err error
		if keys[at], err = c.Key(model, list.Index(at).Interface(), column); err != nil {
			return nil, err
		}
	}
	values, err := c.calls.values(ctx, keys)
	if err != nil {
		return nil, err
	}
	page := make([]*int64, len(keys))
	for at, key := range keys {
		page[at] = values[key]
	}
	return page, nil
}

func (c *Counters) write(ctx context.Context, name, model string, id any, column string, amount int64, options []Option) (*int64, error) {
	key, err := c.Key(model, id, column)
	if err != nil {
		return nil, err
	}
	words, token := command{name, key, strconv.FormatInt(amount, 10)}, newToken()
	for _, option := range options {
		if option.word == "ID" {
			token = option.value
		} else {
			words = append(words, option.word, option.value)
		}
	}
	if token == "" || len(token) > 128 {
		return nil, fmt.Errorf("%w: a token is 1 to 128 bytes", ErrInvalid)
	}
	reply, err := c.calls.request(ctx, append(words, "ID", token), token)
	return numberIn(reply), err
}

// newToken is empty only if the system has no randomness to give.
func newToken() string {
	var bytes [16]byte
	if _, err := rand.Read(bytes[:]); err != nil {
		return ""
	}
	return hex.EncodeToString(bytes[:])
}
