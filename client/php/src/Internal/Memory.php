<?php

declare(strict_types=1);

namespace RedisCounter\Internal;

/** Answers commands as the module and a syncer would, if every column were 0. */
final class Memory implements Transport
{
    public bool $isDown = false;
    /** @var array<string, true> */
    private array $deletedRows = [];
    /** @var array<string, int> */
    private array $values = [];
    /** @var array<string, array<array-key, int>> The first reply to each key and token. */
    private array $tokens = [];

    public function deleteRowOf(string $key): void
    {
        $this->deletedRows[self::rowOf($key)] = true;
    }

    public function nodeOf(string $key): string
    {
        return '';
    }

    public function send(array $commands, float $deadline): array
    {
        return array_map($this->answer(...), $commands);
    }

    /** @param list<string> $command */
    private function answer(array $command): Outcome
    {
        $hasRow = !isset($this->deletedRows[self::rowOf($command[1])]);
        return match (true) {
            $this->isDown => Outcome::refusal('DOWN the fake is down'),
            $hasRow && $command[0] === 'COUNTER.PEEK' => Outcome::reply([$this->values[$command[1]] ?? 0]),
            $hasRow => $this->write($command),
            $command[0] === 'COUNTER.SET' || count($command) > 5 => Outcome::refusal('NOROW there is no such row'),
            default => Outcome::reply(null),
        };
    }

    /** @param list<string> $command */
    private function write(array $command): Outcome
    {
        $key = $command[1];
        $isSet = $command[0] === 'COUNTER.SET';
        $options = [];
        for ($at = 3; $at + 1 < count($command); $at += 2) {
            $options[$command[$at]] = $command[$at + 1];
        }
        $value = $this->values[$key] ?? 0;
        $token = $options['ID'] ?? null;
        if ($token !== null && isset($this->tokens[$key][$token])) {
            return Outcome::reply($isSet ? $this->tokens[$key][$token] : $value);
        }
        $next = (int) $command[2] + ($isSet ? 0 : $value);
        $least = min($value, (int) ($options['MIN'] ?? $next));
        $most = max($value, (int) ($options['MAX'] ?? $next));
        if ($next < $least || $next > $most) {
            return Outcome::refusal("BOUND the value $value would cross its bound");
        }
        $this->values[$key] = $next;
        if ($token !== null) {
            $this->tokens[$key][$token] = $value;
        }
        return Outcome::reply($isSet ? $value : $next);
    }

    private static function rowOf(string $key): string
    {
        return substr($key, 0, (int) strrpos($key, ':'));
    }
}
