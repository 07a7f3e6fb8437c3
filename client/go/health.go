package rediscounter

import (
	"sync"
	"time"
)

const probePeriod = time.Second

// health knows which Redis nodes are down, so that calls need not each wait to find that out.
type health struct {
	mutex sync.Mutex
	nodes map[string]*nodeHealth
}

type nodeHealth struct {
	answeredAt time.Time
	// probeAt is when a node that is down is to be tried again. It is zero while the node is up.
	probeAt time.Time
}

func (h *health) with(node string, change func(*nodeHealth)) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if h.nodes == nil {
		h.nodes = map[string]*nodeHealth{}
	}
	if h.nodes[node] == nil {
		h.nodes[node] = &nodeHealth{}
	}
	change(h.nodes[node])
}

func (h *health) isDown(node string) (isDown bool) {
	h.with(node, func(n *nodeHealth) { isDown = !n.probeAt.IsZero() })
	return isDown
}

// claimProbe reports whether the caller is the one to try a node that is down.
func (h *health) claimProbe(node string) (isDue bool) {
	h.with(node, func(n *nodeHealth) {
		if isDue = !n.probeAt.IsZero() && time.Now().After(n.probeAt); isDue {
			n.probeAt = time.Now().Add(probePeriod)
		}
	})
	return isDue
}

func (h *health) noteAnswer(node string) {
	h.with(node, func(n *nodeHealth) { *n = nodeHealth{answeredAt: time.Now()} })
}

// noteSilence marks the node as down, unless it has answered another call meanwhile.
func (h *health) noteSilence(node string, since time.Time) {
	h.with(node, func(n *nodeHealth) {
		if n.answeredAt.Before(since) {
			n.probeAt = time.Now().Add(probePeriod)
		}
	})
}
