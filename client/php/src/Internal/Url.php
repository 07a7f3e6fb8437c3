<?php

declare(strict_types=1);

namespace RedisCounter\Internal;

/** A Redis URL, in the forms that the syncer takes. An error never quotes it, as it may hold a password. */
final class Url
{
    private const FORM = '~^(?:redis|valkey)(?<tls>s?)(?<sentinel>\+sentinel)?://(?:(?<login>.*)@)?'
        . '(?<hosts>[^/?@]+)/?(?<path>[^?]*)\??(?<query>.*)$~D';

    public readonly bool $hasTls;
    /** @var list<string> Each as host:port. */
    public readonly array $addresses;
    public readonly ?string $sentinelName;
    /** @var list<string> The arguments of AUTH, if any. */
    public readonly array $login;
    /** @var list<string> */
    public readonly array $sentinelLogin;

    public function __construct(#[\SensitiveParameter] string $url)
    {
        $parts = [];
        if (preg_match(self::FORM, $url, $parts) !== 1) {
            throw new \InvalidArgumentException('write the URL as redis://[user:password@]host[:port]');
        }
        $this->hasTls = $parts['tls'] !== '';
        $this->sentinelName = $parts['sentinel'] === '' ? null : rawurldecode($parts['path']);
        if ($this->sentinelName === '') {
            throw new \InvalidArgumentException("end a Sentinel URL with /name, the primary's name");
        }
        if ($this->sentinelName === null && !in_array($parts['path'], ['', '0'], true)) {
            throw new \InvalidArgumentException("counters live in Redis's database 0");
        }
        $addresses = [];
        foreach (explode(',', $parts['hosts']) as $host) {
            $port = $this->sentinelName === null ? ':6379' : ':26379';
            $addresses[] = preg_match('/:\d+$/', $host) === 1 ? $host : $host . $port;
        }
        $this->addresses = $addresses;
        $login = explode(':', $parts['login'], 2);
        $this->login = self::login($login[0], $login[1] ?? '');

        $options = ['sentinel-username' => '', 'sentinel-password' => ''];
        foreach (array_filter(explode('&', $parts['query'])) as $parameter) {
            $pair = explode('=', $parameter, 2);
            if (!isset($options[$pair[0]])) {
                throw new \InvalidArgumentException('a URL takes only sentinel-username and sentinel-password');
            }
            $options[$pair[0]] = $pair[1] ?? '';
        }
        $this->sentinelLogin = self::login($options['sentinel-username'], $options['sentinel-password']);
    }

    /** @return list<string> */
    private static function login(string $user, string $password): array
    {
        if ($user === '') {
            return $password === '' ? [] : [rawurldecode($password)];
        }
        return [rawurldecode($user), rawurldecode($password)];
    }
}
