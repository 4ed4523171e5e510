// A JACK client that plays a tone. Its process callback is an adopted task. The main thread, which
// stands for a user interface, sets the tone's parameters and empties its meters. Both threads
// write the meters, which a triple buffer or a ring could not allow.
//
// It needs a running server, and leaves its output port unconnected. It fails unless every frame
// that the callback played was metered exactly once.
#include <jack/jack.h>
#include <left_rs.hpp>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <iostream>
#include <thread>

namespace {

using namespace std::chrono_literals;

constexpr uint64_t changes = 200;
constexpr double turn = 6.283185307179586;

struct Parameters {
    uint64_t revision;
    double hertz, gain;

    // A sweep, in which the revision gives the rest, so that a torn read would show.
    static Parameters at(uint64_t revision) {
        double progress = static_cast<double>(revision) / changes;
        return {revision, 220 + 660 * progress, 0.05 + 0.2 * progress};
    }
    bool is_whole() const {
        Parameters expected = at(revision);
        return hertz == expected.hertz && gain == expected.gain;
    }
};

// What has been played since the main thread last emptied them.
struct Meters {
    uint64_t frames;
    float peak;
};

// Everything that the callback uses is made beforehand.
struct Voice {
    left_rs::Task task;
    left_rs::Reader<Parameters> parameters;
    left_rs::Handle<Meters> meters;
    jack_port_t *port = nullptr;
    double sample_rate = 0, phase = 0;
    // Kept apart from left-rs, to check it.
    uint64_t frames_played = 0, failures = 0;
    std::atomic<uint64_t> revision_heard{0};

    bool play(float *out, jack_nframes_t frames) {
        std::fill_n(out, frames, 0.0F);
        // The first job attaches JACK's thread. A callback must not throw, so results are tested.
        auto job = task.job();
        Parameters now;
        if (!job || !parameters.copy(now) || !now.is_whole()) return false;

        // The samples are made outside the update, as its body may run more than once.
        float peak = 0;
        for (jack_nframes_t i = 0; i < frames; i++) {
            phase = std::fmod(phase + turn * now.hertz / sample_rate, turn);
            out[i] = static_cast<float>(now.gain * std::sin(phase));
            peak = std::max(peak, std::abs(out[i]));
        }
        frames_played += frames;
        revision_heard = now.revision;

        auto add = [&](Meters &m) { m = {m.frames + frames, std::max(m.peak, peak)}; };
        auto added = [&](const Meters &before, const Meters &after) {
            return after.frames == before.frames + frames && after.peak >= peak;
        };
        return static_cast<bool>(meters.update(*job, add, added));
    }
};

int process(jack_nframes_t frames, void *context) noexcept {
    auto &voice = *static_cast<Voice *>(context);
    auto *out = static_cast<float *>(jack_port_get_buffer(voice.port, frames));
    voice.failures += !voice.play(out, frames);
    return 0;
}

void require(bool holds, const char *otherwise) {
    if (!holds) throw std::runtime_error(otherwise);
}

} // namespace

int main() try {
    auto parameters = left_rs::GlobalResource<Parameters>::create(Parameters::at(0)).value();
    auto meters = left_rs::GlobalResource<Meters>::create({}).value();
    auto controls = parameters.updater(1s).value();
    auto display = meters.updater(1s).value();
    // With no core and no priority, the thread keeps those that JACK gave it.
    Voice voice{left_rs::Task::builder("tone").fault_budget(1).prepare().value(),
                parameters.reader().value(), meters.handle().value()};

    std::unique_ptr<jack_client_t, decltype(&jack_client_close)> client(
        jack_client_open("left-rs-tone", JackNoStartServer, nullptr), jack_client_close);
    require(client != nullptr, "cannot reach a JACK server: start one, such as `jackd -d dummy`");
    voice.port =
        jack_port_register(client.get(), "out", JACK_DEFAULT_AUDIO_TYPE, JackPortIsOutput, 0);
    voice.sample_rate = jack_get_sample_rate(client.get());
    require(voice.port && jack_set_process_callback(client.get(), process, &voice) == 0 &&
                jack_activate(client.get()) == 0,
            "JACK refused the port or the callback");

    Meters total{};
    auto empty_meters = [&] {
        Meters taken = display.update_untested([](Meters &m) { return std::exchange(m, {}); }).value();
        total = {total.frames + taken.frames, std::max(total.peak, taken.peak)};
    };
    for (uint64_t revision = 1; revision <= changes; revision++) {
        controls.update_untested([&](Parameters &p) { p = Parameters::at(revision); }).value();
        auto patience = std::chrono::steady_clock::now() + 10s;
        while (voice.revision_heard != revision) {
            require(std::chrono::steady_clock::now() < patience, "JACK has stopped calling back");
            empty_meters();
            std::this_thread::sleep_for(200us);
        }
    }
    client.reset(); // This joins the callback's thread.
    empty_meters();

    std::cout << voice.task.report().jobs << " callbacks played " << voice.frames_played
              << " frames, and " << total.frames << " were metered, with a peak of " << total.peak
              << '\n';
    require(voice.failures == 0 && total.frames == voice.frames_played && total.peak > 0,
            "wrong result");
    std::cout << "the state is exact\n";
} catch (const std::exception &error) {
    std::cerr << "error: " << error.what() << '\n';
    return 1;
}
