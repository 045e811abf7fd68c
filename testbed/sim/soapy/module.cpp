// A SoapySDR module whose devices are the simulated boards of testbed.sim.soapy.
//
// Open one with "driver=testbed,port=PORT,serial=SERIAL". Every call goes to the server on that
// loopback port, which holds the device's state and the air. A request is one line of
// tab-separated fields (thread, serial, call, arguments) and then any samples. The reply is
// "ok" with its fields and samples, "error" with a message that is thrown, or "default" for a
// call that this model of device leaves to SoapySDR's base class.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <memory>
#include <mutex>
#include <optional>
#include <sstream>
#include <stdexcept>

namespace {

using Fields = std::vector<std::string>;
using Reply = std::optional<Fields>;  // empty for "default"
using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;
using SoapySDR::Stream;

constexpr size_t SAMPLE_BYTES = 8;  // CF32
#ifdef __APPLE__
constexpr int NO_SIGPIPE = 0;  // there it is an option of the socket
#else
constexpr int NO_SIGPIPE = MSG_NOSIGNAL;
#endif

std::atomic<long> threads;
thread_local const long thread_number = threads++;

class Connection {
public:
    explicit Connection(int port) : fd(socket(AF_INET, SOCK_STREAM, 0)) {
        fcntl(fd, F_SETFD, FD_CLOEXEC);
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        if (connect(fd, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            close(fd);
            throw std::runtime_error("LookupError: KeyError: No devices found");
        }
        const int on = 1;
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
#ifdef __APPLE__
        setsockopt(fd, SOL_SOCKET, SO_NOSIGPIPE, &on, sizeof on);
#endif
    }
    Connection(const Connection &) = delete;
    ~Connection() { close(fd); }

    void put(const void *data, size_t size) {
        for (auto at = static_cast<const char *>(data); size;) {
            const size_t done = moved(send(fd, at, size, NO_SIGPIPE));
            at += done, size -= done;
        }
    }

    void get(void *data, size_t size) {
        for (auto at = static_cast<char *>(data); size;) {
            const size_t done = moved(recv(fd, at, size, 0));
            at += done, size -= done;
        }
    }

    Fields line() {
        Fields fields(1);
        for (char text[256];;) {
            const size_t seen = moved(recv(fd, text, sizeof text, MSG_PEEK));
            for (size_t i = 0; i < seen; i++) {
                if (text[i] == '\n') return get(text, i + 1), fields;
                if (text[i] == '\t') fields.emplace_back();
                else fields.back() += text[i];
            }
            get(text, seen);
        }
    }

private:
    static size_t moved(ssize_t count) {
        if (count < 0 && errno == EINTR) return 0;
        if (count <= 0) throw std::runtime_error("RuntimeError: USBError: LIBUSB_ERROR_NO_DEVICE");
        return count;
    }

    const int fd;
};

struct Handle {
    std::string name;
    size_t channels;
};

Handle &handle(Stream *stream) { return *reinterpret_cast<Handle *>(stream); }

RangeList ranges(const Fields &fields) {
    RangeList found;
    for (size_t i = 0; i + 2 < fields.size(); i += 3)
        found.emplace_back(std::stod(fields[i]), std::stod(fields[i + 1]), std::stod(fields[i + 2]));
    return found;
}

Fields names(const Fields &fields) { return fields; }
std::string text(const Fields &fields) { return fields.at(0); }
double number(const Fields &fields) { return std::stod(fields.at(0)); }
long long whole(const Fields &fields) { return std::stoll(fields.at(0)); }
Range range(const Fields &fields) { return ranges(fields).at(0); }
Kwargs pairs(const Fields &fields) { return SoapySDR::KwargsFromString(fields.at(0)); }

// The body of a call that returns `convert` of the server's reply.
#define GET(convert, call, ...)                                                 \
    {                                                                           \
        const auto reply = ask(#call, ##__VA_ARGS__);                           \
        return reply ? convert(*reply) : SoapySDR::Device::call(__VA_ARGS__);   \
    }
#define SET(call, ...) { ask(#call, __VA_ARGS__); }
#define PORT const int d, const size_t c
#define NAME const std::string &name

class Simulated : public SoapySDR::Device {
public:
    explicit Simulated(const Kwargs &args)
        : port(std::stoi(args.at("port"))), serial(args.at("serial")), claim(port) {
        // The device is held for as long as this connection lasts, so a killed host lets go.
        request(claim, "open", SoapySDR::KwargsToString(args));
        answer(claim);
    }
    ~Simulated() override {
        try {
            request(claim, "close");
            answer(claim);
        } catch (const std::exception &) {
        }
    }

    std::string getDriverKey() const override GET(text, getDriverKey)
    std::string getHardwareKey() const override GET(text, getHardwareKey)
    Kwargs getHardwareInfo() const override GET(pairs, getHardwareInfo)
    size_t getNumChannels(const int d) const override GET(whole, getNumChannels, d)
    bool getFullDuplex(PORT) const override GET(whole, getFullDuplex, d, c)

    Fields listAntennas(PORT) const override GET(names, listAntennas, d, c)
    std::string getAntenna(PORT) const override GET(text, getAntenna, d, c)
    void setAntenna(PORT, NAME) override SET(setAntenna, d, c, name)

    bool hasDCOffsetMode(PORT) const override GET(whole, hasDCOffsetMode, d, c)
    bool getDCOffsetMode(PORT) const override GET(whole, getDCOffsetMode, d, c)
    void setDCOffsetMode(PORT, const bool on) override SET(setDCOffsetMode, d, c, on)
    bool hasIQBalanceMode(PORT) const override GET(whole, hasIQBalanceMode, d, c)
    bool getIQBalanceMode(PORT) const override GET(whole, getIQBalanceMode, d, c)
    void setIQBalanceMode(PORT, const bool on) override SET(setIQBalanceMode, d, c, on)
    bool hasGainMode(PORT) const override GET(whole, hasGainMode, d, c)
    bool getGainMode(PORT) const override GET(whole, getGainMode, d, c)
    void setGainMode(PORT, const bool on) override SET(setGainMode, d, c, on)

    Range getGainRange(PORT) const override GET(range, getGainRange, d, c)
    double getGain(PORT) const override GET(number, getGain, d, c)
    void setGain(PORT, const double db) override SET(setGain, d, c, db)

    Fields listFrequencies(PORT) const override GET(names, listFrequencies, d, c)
    RangeList getFrequencyRange(PORT) const override GET(ranges, getFrequencyRange, d, c)
    double getFrequency(PORT) const override GET(number, getFrequency, d, c)
    void setFrequency(PORT, const double hz, const Kwargs &args) override
        SET(setFrequency, d, c, hz, SoapySDR::KwargsToString(args))

    RangeList getSampleRateRange(PORT) const override GET(ranges, getSampleRateRange, d, c)
    double getSampleRate(PORT) const override GET(number, getSampleRate, d, c)
    void setSampleRate(PORT, const double hz) override SET(setSampleRate, d, c, hz)
    RangeList getBandwidthRange(PORT) const override GET(ranges, getBandwidthRange, d, c)
    double getBandwidth(PORT) const override GET(number, getBandwidth, d, c)
    void setBandwidth(PORT, const double hz) override SET(setBandwidth, d, c, hz)
    double getMasterClockRate() const override GET(number, getMasterClockRate)

    Fields listClockSources() const override GET(names, listClockSources)
    std::string getClockSource() const override GET(text, getClockSource)
    void setClockSource(NAME) override SET(setClockSource, name)
    Fields listTimeSources() const override GET(names, listTimeSources)
    std::string getTimeSource() const override GET(text, getTimeSource)
    void setTimeSource(NAME) override SET(setTimeSource, name)
    bool hasHardwareTime(NAME) const override GET(whole, hasHardwareTime, name)
    long long getHardwareTime(NAME) const override GET(whole, getHardwareTime, name)
    void setHardwareTime(const long long ns, NAME) override SET(setHardwareTime, ns, name)

    Fields listSensors() const override GET(names, listSensors)
    std::string readSensor(NAME) const override GET(text, readSensor, name)
    Fields listSensors(PORT) const override GET(names, listSensors, d, c)
    std::string readSensor(PORT, NAME) const override GET(text, readSensor, d, c, name)

    Fields getStreamFormats(const int, const size_t) const override { return {"CF32"}; }

    Stream *setupStream(const int d, const std::string &format, const std::vector<size_t> &wanted,
                        const Kwargs &args) override {
        if (format != "CF32") throw std::runtime_error("this module streams CF32 only");
        const auto channels = wanted.empty() ? std::vector<size_t>{0} : wanted;
        std::string listed;
        for (const size_t c : channels) listed += std::to_string(c) + " ";
        const std::string name = text(ask("setupStream", d, listed, SoapySDR::KwargsToString(args)).value());
        return reinterpret_cast<Stream *>(new Handle{name, channels.size()});
    }

    void closeStream(Stream *stream) override {
        const std::unique_ptr<Handle> owned(&handle(stream));
        ask("closeStream", owned->name);
    }

    size_t getStreamMTU(Stream *stream) const override {
        return whole(ask("getStreamMTU", handle(stream).name).value());
    }

    int activateStream(Stream *stream, const int flags, const long long ns, const size_t count) override {
        return whole(ask("activateStream", handle(stream).name, flags, ns, count).value());
    }

    int deactivateStream(Stream *stream, const int, const long long) override {
        return whole(ask("deactivateStream", handle(stream).name).value());
    }

    int readStream(Stream *stream, void *const *buffers, const size_t count, int &flags,
                   long long &ns, const long timeoutUs) override {
        const auto link = borrow();
        request(*link, "readStream", handle(stream).name, count, timeoutUs);
        const int result = outcome(answer(*link).value(), flags, ns);
        for (size_t c = 0; result > 0 && c < handle(stream).channels; c++)
            link->get(buffers[c], result * SAMPLE_BYTES);
        return result;
    }

    // The buffers are unchecked pointers, as they are in every real module.
    int writeStream(Stream *stream, const void *const *buffers, const size_t count, int &flags,
                    const long long ns, const long timeoutUs) override {
        const auto link = borrow();
        const Handle &tx = handle(stream);
        request(*link, "writeStream", tx.name, flags, ns, timeoutUs, tx.channels, count);
        for (size_t c = 0; c < tx.channels; c++) link->put(buffers[c], count * SAMPLE_BYTES);
        flags = 0;
        return whole(answer(*link).value());
    }

    int readStreamStatus(Stream *stream, size_t &mask, int &flags, long long &ns,
                         const long timeoutUs) override {
        const Reply reply = ask("readStreamStatus", handle(stream).name, timeoutUs);
        if (!reply) return SoapySDR::Device::readStreamStatus(stream, mask, flags, ns, timeoutUs);
        mask = std::stoul(reply->at(3));
        return outcome(*reply, flags, ns);
    }

private:
    static int outcome(const Fields &reply, int &flags, long long &ns) {
        flags = std::stoi(reply.at(1));
        ns = std::stoll(reply.at(2));
        return whole(reply);
    }

    template <typename... Values> void request(Connection &link, const Values &...values) const {
        std::ostringstream line;
        line.precision(17);
        line << getpid() << '.' << thread_number << '\t' << serial;
        ((line << '\t' << values), ...) << '\n';
        link.put(line.str().data(), line.str().size());
    }

    static Reply answer(Connection &link) {
        const Fields fields = link.line();
        if (fields.front() == "error") throw std::runtime_error(fields.at(1));
        return fields.front() == "ok" ? Reply(Fields(fields.begin() + 1, fields.end())) : Reply();
    }

    template <typename... Values> Reply ask(const Values &...values) const {
        const auto link = borrow();
        request(*link, values...);
        return answer(*link);
    }

    // Calls block, and threads make them at once, so each call has a connection to itself.
    // It is kept for a later call, unless this one throws.
    std::shared_ptr<Connection> borrow() const {
        const std::lock_guard<std::mutex> held(mutex);
        if (idle.empty()) idle.push_back(std::make_unique<Connection>(port));
        Connection *link = idle.back().release();
        idle.pop_back();
        return {link, [this](Connection *returned) {
            std::unique_ptr<Connection> owned(returned);
            const std::lock_guard<std::mutex> held(mutex);
            if (!std::uncaught_exceptions()) idle.push_back(std::move(owned));
        }};
    }

    const int port;
    const std::string serial;
    Connection claim;
    mutable std::mutex mutex;
    mutable std::vector<std::unique_ptr<Connection>> idle;
};

// SoapySDR gives equal results one device, so the result names the board. Nothing is searched.
SoapySDR::KwargsList find(const Kwargs &args) {
    if (!args.count("port") || !args.count("serial")) return {};
    return {{{"port", args.at("port")}, {"serial", args.at("serial")}}};
}

SoapySDR::Device *make(const Kwargs &args) {
    if (find(args).empty()) throw std::runtime_error("driver=testbed needs port= and serial=");
    return new Simulated(args);
}

const SoapySDR::Registry registered("testbed", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
