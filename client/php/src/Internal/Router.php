<?php

declare(strict_types=1);

namespace RedisCounter\Internal;

/** Sends each command to the primary of its key: the one server, Sentinel's choice, or a cluster's node. */
final class Router implements Transport
{
    /** @var list<array{int, int, string}> A cluster's ranges of slots, and their primaries. */
    private array $owners = [];
    /** @var list<string> The servers or sentinels to ask. One that fails goes to the back. */
    private array $members;
    /** The primary that a sentinel has named. */
    private ?string $primary = null;
    private bool $isMapStale = false;

    public function __construct(private readonly Url $url, private readonly Connections $connections)
    {
        $this->members = $url->addresses;
    }

    public function nodeOf(string $key): string
    {
        $slot = $this->owners === [] ? 0 : Keys::slotOf($key);
        foreach ($this->owners as [$first, $last, $address]) {
            if ($first <= $slot && $slot <= $last) {
                return $address;
            }
        }
        return '';
    }

    public function send(array $commands, float $deadline): array
    {
        if ($this->isMapStale) {
            $this->remap($deadline);
        }
        $groups = $outcomes = [];
        foreach ($commands as $key => $command) {
            $groups[$this->nodeOf($key)][$key] = $command;
        }
        foreach ($groups as $node => $group) {
            $address = $node === '' ? $this->anyPrimary($deadline) : $node;
            $answers = $address instanceof Outcome
                ? array_fill(0, count($group), $address)
                : $this->sendTo($address, array_values($group), $deadline);
            $outcomes += array_combine(array_keys($group), $answers);
        }
        return $outcomes;
    }

    /**
     * @param list<list<string>> $commands
     * @return list<Outcome>
     */
    private function sendTo(string $address, array $commands, float $deadline): array
    {
        $outcomes = $this->connections->exchange($address, $commands, $deadline);
        $first = $outcomes[0];
        if ($first->isRefusalOf('MOVED')) {
            // This is also how a cluster is detected. The caller tries again.
            $this->remap($deadline);
        } elseif ($first->isRefusalOf('ASK') && count($commands) === 1) {
            $target = self::completed(explode(' ', $first->text)[2], $address);
            return [$this->connections->exchange($target, [['ASKING'], $commands[0]], $deadline)[1]];
        } elseif ($first->isRefusalOf('ASK')) {
            foreach ($commands as $at => $command) {
                $outcomes[$at] = $this->sendTo($address, [$command], $deadline)[0];
            }
        } elseif ($first->isLoss || $first->isRefusalOf('READONLY', 'NOREPLICAS', 'CLUSTERDOWN')) {
            $this->primary = null;
            $this->isMapStale = $this->owners !== [];
            $this->putLast($this->url->sentinelName === null ? $address : $this->members[0]);
        }
        return $outcomes;
    }

    /** The server to use without a cluster's map, or why there is none. */
    private function anyPrimary(float $deadline): string|Outcome
    {
        if ($this->url->sentinelName === null) {
            return $this->members[0];
        }
        if ($this->primary === null) {
            $answer = $this->askAround(['SENTINEL', 'GET-MASTER-ADDR-BY-NAME', $this->url->sentinelName], $deadline);
            if ($answer->size() !== 2) {
                return $answer->isReply() ? Outcome::refusal('ERR no sentinel knows that name') : $answer;
            }
            $this->primary = $answer->at(0)->word() . ':' . $answer->at(1)->word();
        }
        return $this->primary;
    }

    private function remap(float $deadline): void
    {
        $this->isMapStale = false;
        $ranges = $this->askAround(['CLUSTER', 'SLOTS'], $deadline);
        $owners = [];
        for ($at = 0; $at < $ranges->size(); $at++) {
            $range = $ranges->at($at);
            $address = $range->at(2)->at(0)->word() . ':' . $range->at(2)->at(1)->word();
            $address = self::completed($address, $this->members[0]);
            $owners[] = [$range->at(0)->number() ?? 0, $range->at(1)->number() ?? 0, $address];
            if (!in_array($address, $this->members, true)) {
                $this->members[] = $address;
            }
        }
        $this->owners = $owners === [] ? $this->owners : $owners;
    }

    /**
     * The first answer of a member. Each gets a third of the time that is left, in case it is frozen.
     *
     * @param list<string> $command
     */
    private function askAround(array $command, float $deadline): Outcome
    {
        $outcome = Outcome::loss('there is no server to ask');
        foreach ($this->members as $member) {
            $share = Health::now() + ($deadline - Health::now()) / 3;
            $outcome = $this->connections->exchange($member, [$command], $share, $command[0] === 'SENTINEL')[0];
            if ($outcome->size() > 0) {
                break;
            }
            $this->putLast($member);
        }
        return $outcome->isLoss ? Outcome::loss($outcome->text, false, $outcome->timedOut) : $outcome;
    }

    private function putLast(string $member): void
    {
        $this->members = [...array_values(array_diff($this->members, [$member])), $member];
    }

    /** A cluster node that names no host means its own. */
    private static function completed(string $address, string $from): string
    {
        $lacksHost = preg_match('/^:\d+$/', $address) === 1;
        return $lacksHost ? substr($from, 0, (int) strrpos($from, ':')) . $address : $address;
    }
}
