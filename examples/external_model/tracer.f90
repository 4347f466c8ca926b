! A tracer that drifts and diffuses round a ring of cells, each one unit wide.
!
!     tracer INPUT OUTPUT T0 T1
!
! It knows nothing of pyda: it reads its settings from tracer.nml and a field from INPUT, and
! writes the later field to OUTPUT.
program tracer
    use, intrinsic :: iso_fortran_env, only: real64
    implicit none (type, external)

    integer :: cells, steps, step, unit
    real(real64) :: speed, diffusivity, longest_step, t0, t1, dt
    real(real64), allocatable :: field(:)
    character(len=4096) :: input, output, word
    namelist /settings/ cells, speed, diffusivity, longest_step

    if (command_argument_count() /= 4) error stop "usage: tracer INPUT OUTPUT T0 T1"
    call get_command_argument(1, input)
    call get_command_argument(2, output)
    call get_command_argument(3, word)
    read (word, *) t0
    call get_command_argument(4, word)
    read (word, *) t1

    open (newunit=unit, file="tracer.nml", status="old", action="read")
    read (unit, nml=settings)
    close (unit)

    allocate (field(cells))
    open (newunit=unit, file=input, status="old", action="read")
    read (unit, *) field
    close (unit)

    ! For a linear equation, this is the fourth-order Runge-Kutta step.
    steps = max(ceiling((t1 - t0) / longest_step), 1)
    dt = (t1 - t0) / steps
    do step = 1, steps
        field = field + change(field + change(field + change(field + change(field) / 4) / 3) / 2)
    end do

    ! Seventeen digits lose nothing.
    open (newunit=unit, file=output, status="replace", action="write")
    write (unit, "(es25.17e3)") field
    close (unit)

contains

    ! The tendency by centred differences, times the step.
    pure function change(c)
        real(real64), intent(in) :: c(:)
        real(real64) :: change(size(c))

        associate (ahead => cshift(c, 1), behind => cshift(c, -1))
            change = dt * (diffusivity * (ahead - 2 * c + behind) - speed * (ahead - behind) / 2)
        end associate
    end function change

end program tracer
