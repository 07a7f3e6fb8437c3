package rediscounter

import (
	"context"
	"strconv"
	"strings"
	"sync"
)

// Fake has [Counters] with no server, for an application's unit tests. Every row exists, and every
// counter starts at 0.
type Fake struct {
	*Counters
	memory *memory
}

// NewFake makes an empty [Fake].
func NewFake(options Options) (*Fake, error) {
	memory := &memory{values: map[string]int64{}, deletedRows: map[string]bool{}, tokens: map[[2]string]int64{}}
	counters, err := over(memory, options)
	if err != nil {
		return nil, err
	}
	return &Fake{counters, memory}, nil
}

// DeleteRow has the fake behave, from now on, as if there were no such row.
func (f *Fake) DeleteRow(model string, id any) error {
	key, err := f.Key(model, id, "any")
	if err != nil {
		return err
	}
	f.memory.mutex.Lock()
	defer f.memory.mutex.Unlock()
	f.memory.deletedRows[rowOf(key)] = true
	return nil
}

// SetDown makes calls fail as they do while Redis is known to be down.
func (f *Fake) SetDown(isDown bool) {
	f.memory.mutex.Lock()
	defer f.memory.mutex.Unlock()
	f.memory.isDown = isDown
}

// memory answers commands as the module and a syncer would, if every column were 0.
type memory struct {
	mutex       sync.Mutex
	isDown      bool
	deletedRows map[string]bool
	values      map[string]int64
	// tokens has the first reply to each key and token.
	tokens map[[2]string]int64
}

func rowOf(key string) string { return key[:strings.LastIndex(key, ":")] }

func (m *memory) nodeOf(string) string { return "" }

func (m *memory) send(_ context.Context, commands []command) (outcomes []outcome) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	for _, words := range commands {
		outcomes = append(outcomes, m.answer(words))
	}
	return outcomes
}

func (m *memory) answer(words command) outcome {
	hasRow := !m.deletedRows[rowOf(words[1])]
	switch {
	case m.isDown:
		return outcome{text: "DOWN the fake is down"}
	case hasRow && words[0] == "COUNTER.PEEK":
		return outcome{reply: []any{m.values[words[1]]}}
	case hasRow:
		return m.write(words)
	case words[0] == "COUNTER.SET" || len(words) > 5:
		return outcome{text: "NOROW there is no such row"}
	}
	return outcome{}
}

func (m *memory) write(words command) outcome {
	key, isSet, options := words[1], words[0] == "COUNTER.SET", map[string]string{}
	for at := 3; at+1 < len(words); at += 2 {
		options[words[at]] = words[at+1]
	}
	value, token := m.values[key], [2]string{key, options["ID"]}
	if first, isRepeat := m.tokens[token]; isRepeat && isSet {
		return outcome{reply: first}
	} else if isRepeat {
		return outcome{reply: value}
	}
	next, _ := strconv.ParseInt(words[2], 10, 64)
	if !isSet {
		next += value
	}
	bound := func(word string) int64 {
		if bound, err := strconv.ParseInt(options[word], 10, 64); err == nil {
			return bound
		}
		return next
	}
	if next < min(value, bound("MIN")) || next > max(value, bound("MAX")) {
		return outcome{text: "BOUND the value would cross its bound"}
	}
	m.values[key] = next
	if options["ID"] != "" {
		m.tokens[token] = value
	}
	if isSet {
		return outcome{reply: value}
	}
	return outcome{reply: next}
}
