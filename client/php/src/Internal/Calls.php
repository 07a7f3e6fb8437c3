<?php

declare(strict_types=1);

namespace RedisCounter\Internal;

use RedisCounter\NotCounted;
use RedisCounter\OutcomeUnknown;

/** Decides when to send a command again, and when to give up. */
final class Calls
{
    private const LOAD_SECONDS = 0.25;
    /** Refusals of a node that serves nothing at present. */
    private const OUTAGES = ['CLUSTERDOWN', 'MASTERDOWN', 'LOADING', 'BUSY'];
    /** @var list<string> Refusals that are worth another try. */
    private const PASSING = [...self::OUTAGES, 'COLD', 'READONLY', 'NOREPLICAS', 'TRYAGAIN', 'MOVED', 'ASK'];
    /** The module looks for the token before it gives these, so no earlier attempt has counted. */
    private const VERDICTS = ['BOUND', 'NOROW', 'COLD'];

    public function __construct(
        private readonly Transport $transport,
        private readonly Health $health,
        private readonly float $timeout,
    ) {
    }

    /**
     * Sends one command until it is answered. A write with no token goes out at most once.
     *
     * @param list<string> $command
     */
    public function request(array $command, ?string $token): Outcome
    {
        $start = Health::now();
        $key = $command[1];
        if ($this->admit([$key]) === []) {
            throw new NotCounted('DOWN Redis is not answering, and is tried once a second');
        }
        $inDoubt = $inFlight = false;
        $pause = 0.002;
        while (true) {
            $outcome = $this->send([$key => $command], $start + $this->timeout)[$key];
            if ($outcome->isReply()) {
                return $outcome;
            }
            if ($outcome->isLoss && $outcome->wasSent && $command[0] !== 'COUNTER.PEEK') {
                $inDoubt = true;
                // An attempt that timed out may still arrive, after any later answer.
                $inFlight = $outcome->timedOut ? true : $inFlight;
            } elseif (!$outcome->isLoss && $outcome->isRefusalOf(...self::VERDICTS)) {
                $inDoubt = $inFlight;
            }
            $isFinal = $outcome->isLoss ? $inDoubt && $token === null : !$outcome->isRefusalOf(...self::PASSING);
            $isLate = Health::now() + $pause > $this->lastTry($start);
            if ($isLate && self::isSilence($outcome)) {
                $this->health->noteSilence($this->transport->nodeOf($key));
            }
            if ($isFinal || $isLate) {
                throw $inDoubt
                    ? new OutcomeUnknown("the write may have been counted: $outcome->text", $token)
                    : new NotCounted($outcome->isLoss ? "UNAVAILABLE $outcome->text" : $outcome->text);
            }
            usleep((int) ($pause * 1e6));
            $pause = min($pause * 2, 0.1);
        }
    }

    /**
     * @param list<string> $keys
     * @return array<string, Outcome> The replies of PEEK that could be had.
     */
    public function peek(array $keys, float $start): array
    {
        return $this->read('COUNTER.PEEK', $this->admit($keys), $start);
    }

    /**
     * PEEK has asked for the loads. INFO tells a counter that is cold from a missing row.
     *
     * @param array<string, Outcome> $peeks
     * @return array<string, ?int>
     */
    public function awaitLoads(array $peeks, float $start): array
    {
        $values = array_map(static fn (Outcome $peek): ?int => $peek->at(0)->number(), $peeks);
        $cold = array_keys($values, null, true);
        $giveUp = min(Health::now() + self::LOAD_SECONDS, $this->lastTry($start));
        for ($pause = 0.001; $cold !== [] && Health::now() + $pause < $giveUp; $pause = min($pause * 2, 0.025)) {
            usleep((int) ($pause * 1e6));
            $infos = $this->read('COUNTER.INFO', $cold, $start);
            $cold = [];
            foreach ($infos as $key => $info) {
                $values[$key] = $info->field('value')->number();
                if ($info->field('state')->word() === 'cold') {
                    $cold[] = $key;
                }
            }
        }
        return $values;
    }

    /**
     * The replies that could be had. A second try gets past a connection that had gone stale.
     *
     * @param list<string> $keys
     * @return array<string, Outcome>
     */
    private function read(string $name, array $keys, float $start): array
    {
        $commands = $replies = [];
        foreach ($keys as $key) {
            $commands[$key] = [$name, $key];
        }
        for ($tries = 0; $tries < 2 && $commands !== [] && Health::now() < $this->lastTry($start); $tries++) {
            foreach ($this->send($commands, $start + $this->timeout) as $key => $outcome) {
                if ($outcome->isReply()) {
                    $replies[$key] = $outcome;
                    unset($commands[$key]);
                } elseif ($outcome->timedOut) {
                    $this->health->noteSilence($this->transport->nodeOf($key));
                } elseif (!$outcome->isLoss && !$outcome->isRefusalOf('DOWN', ...self::PASSING)) {
                    throw new NotCounted($outcome->text);
                }
            }
        }
        return $replies;
    }

    /**
     * The keys whose nodes are not down. Once a second, such a node is tried with a read.
     *
     * @param list<string> $keys
     * @return list<string>
     */
    private function admit(array $keys): array
    {
        $deadline = Health::now() + $this->timeout / 4;
        $admitted = [];
        foreach ($keys as $key) {
            $node = $this->transport->nodeOf($key);
            if ($this->health->claimProbe($node)) {
                if (self::isSilence($this->send([$key => ['COUNTER.PEEK', $key]], $deadline)[$key])) {
                    $this->health->noteSilence($node);
                } else {
                    $this->health->noteAnswer($node);
                }
            }
            if (!$this->health->isDown($node)) {
                $admitted[] = $key;
            }
        }
        return $admitted;
    }

    /**
     * @param array<string, list<string>> $commands
     * @return array<string, Outcome>
     */
    private function send(array $commands, float $deadline): array
    {
        $outcomes = $this->transport->send($commands, $deadline);
        foreach ($outcomes as $key => $outcome) {
            if (!self::isSilence($outcome)) {
                $this->health->noteAnswer($this->transport->nodeOf($key));
            }
        }
        return $outcomes;
    }

    private static function isSilence(Outcome $outcome): bool
    {
        return $outcome->isLoss || $outcome->isRefusalOf(...self::OUTAGES);
    }

    /** A later attempt would have too little time, and so end in doubt. */
    private function lastTry(float $start): float
    {
        return $start + $this->timeout * 0.8;
    }
}
