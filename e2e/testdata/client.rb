# Usage: client.rb ADDRESS [USER PASSWORD]
require 'dalli'

def expect(got, want)
  abort "#{caller.first}: got #{got.inspect[0, 80]}, want #{want.inspect[0, 80]}" unless got == want
end

address, user, password = ARGV
Dalli.logger.level = Logger::FATAL
c = Dalli::Client.new(address, username: user, password: password, socket_timeout: 30)

c.set('object', { a: [1, 2] })
expect c.get('object'), { a: [1, 2] }
expect c.add('object', 'ignored'), false
expect c.fetch('lazy') { 'computed' }, 'computed'
expect c.fetch('lazy') { 'again' }, 'computed'

many = (1..1000).to_h { |i| ["key#{i}", i] }
many.each { |key, value| c.set(key, value) }
expect c.get_multi(*many.keys, 'absent'), many

expect c.incr('counter', 1, 0, 41), 41
expect c.incr('counter'), 42
c.cas('key1') { |value| value + 1 }
expect c.gat('key1', 100), 2
expect c.delete('key1'), true
expect c.get('key1'), nil
expect c.stats.values.first['threads'], '4'

if user
  begin
    Dalli::Client.new(address, username: user, password: 'wrong').get('object')
    abort 'a wrong password was accepted'
  rescue Dalli::DalliError
    expect c.get('lazy'), 'computed'
  end
end
puts 'done'
