# The application of with_sidekiq.py. Run as a program, it enqueues a job for each argument.

require "sidekiq"

# Debian's redis-rb would warn of every push.
Redis.silence_deprecations = true

PORT = ENV.fetch("NODE_PORT")
REDIS = { url: "redis://127.0.0.1:#{PORT}/0" }.freeze

Sidekiq.configure_client { |config| config.redis = REDIS }
Sidekiq.configure_server do |config|
  config.redis = REDIS
  # Only to save time.
  config.options[:poll_interval_average] = 0.5
  config.on(:startup) { puts "ready for jobs" }
end
$stdout.sync = true

class Job
  include Sidekiq::Worker
  sidekiq_retry_in { 1 }

  # Some fail at first, and so go through the set of retries.
  def perform(number)
    failed = "#{ENV.fetch("RUNS")}.failed.#{number}"
    if number % 20 == 1 && !File.exist?(failed)
      File.write(failed, "")
      raise "the first try fails"
    end
    File.write(ENV.fetch("RUNS"), "#{number} #{PORT}\n", mode: "a")
    sleep 0.005
  end
end

if $PROGRAM_NAME == __FILE__
  ARGV.map(&:to_i).each { |number| (number % 10).zero? ? Job.perform_in(1, number) : Job.perform_async(number) }
end
