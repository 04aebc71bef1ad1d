# Four threads take jobs from a queue. Each job builds a report as text, and takes it apart again.
jobs = Queue.new((1..320).to_a).close
workers = Array.new(4) do
  Thread.new do
    total = 0
    while (job = jobs.pop)
      rows = Array.new(400) { |row| { id: row, note: "job #{job} " * (1 + row * job % 150), marks: [row] * (row % 120) } }
      report = rows.map { |row| "#{row[:id]};#{row[:note]};#{row[:marks].size}" }.join("\n")
      total += report.lines.group_by { |line| line.size % 50 }.sum { |_, lines| lines.join.upcase.size }
    end
    total
  end
end
puts workers.sum(&:value)
