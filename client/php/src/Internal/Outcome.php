<?php

declare(strict_types=1);

namespace RedisCounter\Internal;

/** What came of sending one command: a reply, a refusal or a loss. */
final class Outcome
{
    /**
     * @param string $text That of the refusal or the loss.
     * @param bool $wasSent Says of a loss that Redis may have got the command.
     * @param bool $timedOut Says of a loss that we gave up waiting, so that Redis may yet run the command.
     */
    private function __construct(
        public readonly mixed $reply = null,
        public readonly string $text = '',
        public readonly bool $isLoss = false,
        public readonly bool $wasSent = false,
        public readonly bool $timedOut = false,
    ) {
    }

    public static function reply(mixed $reply): self
    {
        return new self($reply);
    }

    public static function refusal(string $text): self
    {
        return new self(text: rtrim($text, "\0"));
    }

    public static function loss(string $text, bool $wasSent = false, bool $timedOut = false): self
    {
        return new self(null, $text === '' ? 'the connection failed' : $text, true, $wasSent, $timedOut);
    }

    public function isReply(): bool
    {
        return $this->text === '';
    }

    public function isRefusalOf(string ...$codes): bool
    {
        return !$this->isLoss && in_array(explode(' ', $this->text)[0], $codes, true);
    }

    /** The reply if it is a number. phpredis gives false for nil. */
    public function number(): ?int
    {
        return is_int($this->reply) ? $this->reply : null;
    }

    /** An element of the reply. */
    public function at(int $position): self
    {
        return new self(is_array($this->reply) ? $this->reply[$position] ?? null : null);
    }

    /** A field of a reply that is a list of names and values. */
    public function field(string $name): self
    {
        $position = is_array($this->reply) ? array_search($name, $this->reply, true) : false;
        return is_int($position) ? $this->at($position + 1) : new self();
    }

    public function size(): int
    {
        return is_array($this->reply) ? count($this->reply) : 0;
    }

    /** The reply if it is text or a number. */
    public function word(): string
    {
        return is_string($this->reply) || is_int($this->reply) ? (string) $this->reply : '';
    }
}
