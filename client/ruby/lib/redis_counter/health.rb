# frozen_string_literal: true

module RedisCounter
  # Knows which Redis nodes are down, so that calls need not each wait to find that out.
  class Health
    PROBE_SECONDS = 1.0

    def self.now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

    def initialize
      @mutex = Mutex.new
      @answered_at = {}
      # The nodes that are down, and when each is to be tried again.
      @probe_at = {}
    end

    def down?(node) = @mutex.synchronize { @probe_at.key?(node) }

    # Whether the caller is the one to try a node that is down.
    def claim_probe(node)
      @mutex.synchronize do
        is_due = @probe_at.fetch(node, Float::INFINITY) <= Health.now
        @probe_at[node] = Health.now + PROBE_SECONDS if is_due
        is_due
      end
    end

    def note_answer(node)
      @mutex.synchronize do
        @answered_at[node] = Health.now
        @probe_at.delete(node)
      end
    end

    # A node that has answered another call meanwhile is not down.
    def note_silence(node, since)
      @mutex.synchronize do
        @probe_at[node] = Health.now + PROBE_SECONDS if @answered_at.fetch(node, -Float::INFINITY) < since
      end
    end
  end
end
