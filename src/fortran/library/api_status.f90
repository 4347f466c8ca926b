!> What the library's routines return. pyda.h repeats the numbers, which never change.
module pyda_api_status
    use, intrinsic :: iso_c_binding, only: c_char, c_int, c_loc, c_null_char, c_ptr
    use pyda_base, only: not_converged, not_finite, out_of_memory, success
    implicit none (type, external)
    private
    public :: pyda_status_message

    integer, parameter, public :: pyda_success = success
    integer, parameter, public :: pyda_out_of_memory = out_of_memory
    integer, parameter, public :: pyda_not_finite = not_finite
    integer, parameter, public :: pyda_not_converged = not_converged
    integer, parameter, public :: pyda_bad_size = 4
    integer, parameter, public :: pyda_null_pointer = 5
    integer, parameter, public :: pyda_too_few_members = 6
    integer, parameter, public :: pyda_bad_variance = 7
    integer, parameter, public :: pyda_bad_weights = 8
    integer, parameter, public :: pyda_bad_location = 9
    integer, parameter, public :: pyda_bad_parameter = 10
    integer, parameter, public :: pyda_bad_threads = 11
    integer, parameter, public :: pyda_blow_up = 12
    integer, parameter :: unknown = 13

    character(len=*), parameter :: nul = c_null_char
    character(len=*), parameter :: messages(0:unknown) = [character(len=100) :: &
        "success" // nul, &
        "there is not enough memory" // nul, &
        "an input is not finite, or is so large that the result would overflow" // nul, &
        "a matrix decomposition did not converge" // nul, &
        "a size is out of range, or the shapes of the arrays do not match" // nul, &
        "a required pointer is null, or the model has not been created" // nul, &
        "an ensemble needs at least 2 members" // nul, &
        "every variance must be positive and finite" // nul, &
        "the sparse rows are malformed, or a weight is outside [0, 1]" // nul, &
        "a coordinate, a period or the index of a site is out of range" // nul, &
        "a cutoff, factor, energy, time, step count or model parameter is out of range" // nul, &
        "the number of threads must be at least 1" // nul, &
        "a member blew up or holds no fluid: check the states, or shorten the step" // nul, &
        "unknown status" // nul]

    ! Never written: C needs an address.
    character(kind=c_char, len=len(messages)), target :: stored(0:unknown) = messages

contains

    pure integer function known(status)
        integer, intent(in) :: status

        known = merge(status, unknown, status >= 0 .and. status < unknown)
    end function known

    !> The length of a status's message.
    pure integer function length(status)
        integer, intent(in) :: status

        length = index(messages(known(status)), nul) - 1
    end function length

    !> A status in words. The length is not deferred: gfortran would share it among threads.
    pure function pyda_status_message(status) result(message)
        integer, intent(in) :: status
        character(len=length(status)) :: message

        message = messages(known(status))(:len(message))
    end function pyda_status_message

    type(c_ptr) function c_message(status) bind(c, name="pyda_status_message")
        integer(c_int), value :: status

        c_message = c_loc(stored(known(status)))
    end function c_message

end module pyda_api_status
